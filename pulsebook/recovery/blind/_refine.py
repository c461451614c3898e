"""Stage 3 of `recover`: real signals, which one pulse on the integer grid does not describe.

It passes messages as stage 1 does, with the richer denoiser of `_scene`.
"""

from itertools import islice

import numpy as np
from scipy import ndimage

from pulsebook._checks import Floats
from pulsebook.recovery._core.least_squares import Fit, PulseProblem, solve_normal_equations
from pulsebook.recovery.blind._estimate import Estimate, blend, risk
from pulsebook.recovery.blind._messages import pass_messages
from pulsebook.recovery.blind._profile import Profile
from pulsebook.recovery.blind._report import as_stream
from pulsebook.recovery.blind._scene import Scene
from pulsebook.recovery.blind._sources import Layout, Sources

# The widths, shares and thresholds that the denoiser learns use up about this many measurements.
_HIDDEN_FREEDOM = 8


def refine_blobs(problem: PulseProblem) -> Estimate:
    """Start from nothing but the guess that pulses are round blobs."""
    start, most = _no_sources(problem), _most_sources(problem)
    # Saturated or badly undersampled stars share no shape. So fit without any sources as well,
    # and let the measurements say how much of each answer to use.
    return blend(problem, _run(Scene(problem, start, most)), _run(Scene(problem, start, 0)))


def refine_fit(fit: Fit) -> Estimate:
    """Start from the spikes and the pulse of stage 2, which may have any shape."""
    problem = fit.problem
    return _run(Scene(problem, _sources_of(fit), _most_sources(problem)), guess=fit.signal)


def _most_sources(problem: PulseProblem) -> int:
    """A source has an amplitude and a centre. Together they may use half the measurements."""
    return problem.n_measurements // (2 * (problem.model.ndim + 1))


def _run(scene: Scene, guess: Floats | None = None) -> Estimate:
    """Pass messages until neither the risk falls nor more sources turn up."""
    problem = scene.problem
    signal, freedom = np.zeros(problem.model.size), 0.0
    best = (signal, freedom, np.inf, scene.sources)
    fewest_rounds = 12 if scene.most_sources else 6
    risks, counts = list[float](), list[float]()
    for latest in islice(pass_messages(problem, scene, damping=0.6, guess=guess), 40):
        # Doubtful sources flicker from round to round, and their average is the better guess.
        weight = 0.4 if len(risks) > 3 else 1.0
        signal = signal + weight * (latest.estimate - signal)
        freedom += weight * (latest.freedom + _HIDDEN_FREEDOM - freedom)
        risks.append(risk(problem, signal, freedom))
        counts.append(scene.sources.chances.sum())
        problem.report("refining", risks[-1])
        if risks[-1] <= 1.1 * min(risks):  # the later of two near equals has the better sources
            best = (signal, freedom, risks[-1], scene.sources)
        is_stalled = len(risks) > fewest_rounds and min(risks) > 0.96 * min(risks[:-4])
        if is_stalled and counts[-1] < 1.05 * counts[-4] + 1:
            break
    return Estimate(*best[:3], *as_stream(problem, best[3]))


def _no_sources(problem: PulseProblem) -> Sources:
    """No sources yet, and the round Gaussian pulse that stands out most in the back-projection."""
    model, profile = problem.model, Profile(problem.model)
    view = problem.phi.adjoint(problem.y).reshape(model.shape)
    seen = problem.seen.reshape(model.shape).astype(float)

    def local_mean(width: float) -> Floats:
        total, weight = (ndimage.gaussian_filter(values, width) for values in (view, seen))
        return np.asarray(total / np.maximum(weight, 1e-3))

    def contrast(width: float) -> float:
        # Averaging lowers the noise by the square root of the number of samples averaged.
        blobs = np.abs(local_mean(width) - local_mean(3 * width))
        return float(blobs.max() * width ** (model.ndim / 2))

    widths = profile.widths[1 : profile.n_round]
    widths = widths[widths <= max(max(model.pulse_shape) / 3, widths[0])]
    weights = np.eye(len(profile.bumps))[1 + np.argmax([contrast(width) for width in widths])]
    variances = np.full(len(weights), 0.01 / len(weights))
    variances[: profile.n_round] = 0.05
    nowhere = Layout(profile, np.empty((0, model.ndim)))
    return Sources(nowhere, weights, variances, np.empty(0), np.empty(0)).reshaped(
        weights, variances
    )


def _sources_of(fit: Fit) -> Sources:
    profile = Profile(fit.problem.model)
    pulse = fit.pulse.reshape(profile.model.pulse_shape)
    peak = np.rint(ndimage.center_of_mass(pulse**4)).astype(np.intp)
    stamp = np.pad(pulse, profile.radius)[tuple(map(slice, peak, peak + profile.shape))]
    system = profile.centred_gram + 1e-4 * np.eye(len(profile.bumps))
    weights = solve_normal_equations(system, profile.project(stamp.reshape(1, -1), profile.centred))
    variances = np.full(len(weights), 0.05)
    layout = Layout(profile, fit.positions + peak.astype(float))
    sources = Sources(layout, weights, variances, fit.amplitudes, np.ones(len(fit.amplitudes)))
    return sources.reshaped(weights, variances)
