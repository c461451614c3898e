"""Stage 3 of `recover`: real signals, which one pulse on the integer grid does not describe.

It passes messages as stage 1 does, with a richer denoiser. The signal is taken to be any number
of sources at fractional positions, plus departures from their common shape, hot pixels and a
diffuse background. Each part gets only as much freedom as the measurements support.
"""

from itertools import islice

import numpy as np
from scipy import ndimage

from pulsebook._checks import Floats
from pulsebook.recovery import _leftovers
from pulsebook.recovery._estimate import Estimate, predicted_error
from pulsebook.recovery._least_squares import Fit, PulseProblem, solve_normal_equations
from pulsebook.recovery._messages import pass_messages
from pulsebook.recovery._neighbours import correlate_centred
from pulsebook.recovery._profile import Profile
from pulsebook.recovery._source_updates import add_sources, move_sources, reshape_pulse
from pulsebook.recovery._sources import Layout, Sources
from pulsebook.stream import PulseStream


def refine(problem: PulseProblem, fit: Fit | None = None) -> Estimate:
    """Start from a `fit` or, without one, from the brightest round blob in the back-projection."""
    profile = Profile(problem.model)
    scene = _Scene(problem, _from_fit(profile, fit) if fit else _from_blob(profile, problem))
    rounds = pass_messages(problem, scene, damping=0.6, guess=fit.signal if fit else None)
    signal, freedom = np.zeros(problem.model.size), 0.0
    best = (np.inf, signal, scene.sources)
    errors: list[float] = []
    for latest in islice(rounds, 40):
        # Doubtful sources flicker from round to round, and their average is the better guess.
        weight = 0.4 if len(errors) > 3 else 1.0
        signal = signal + weight * (latest.estimate - signal)
        freedom += weight * (latest.freedom - freedom)
        errors.append(predicted_error(problem, signal, freedom))
        problem.report("refining", errors[-1])
        if errors[-1] <= 1.1 * min(errors):
            best = (errors[-1], signal, scene.sources)
        if len(errors) > 12 and min(errors) > 0.96 * min(errors[:-4]):
            break
    error, signal, sources = best
    return Estimate(signal, error, *_as_stream(problem, sources))


class _Scene:
    """The denoiser. It keeps its sources and its sky from one view to the next."""

    def __init__(self, problem: PulseProblem, sources: Sources) -> None:
        self.problem, self.sources = problem, sources
        self.sky: Floats | None = None
        self.deviation = np.zeros(problem.model.size)

    def __call__(self, view: Floats, noise: float) -> tuple[Floats, float]:
        model = self.problem.model
        if self.sky is None:  # or a steep sky would be paved with sources
            self.sky = _leftovers.diffuse(view - self.sources.signal, noise, model)[1]
        freedom = self._fit_sources(view - self.sky, noise)
        pulses = self.sources.signal

        leftover = view - pulses - self.sky
        self.deviation = _leftovers.deviation_variance(leftover, pulses, noise, model)
        gains = self.deviation / (self.deviation + noise)
        hot, hot_freedom = _leftovers.outliers((1 - gains) * leftover, noise)
        compact = pulses + gains * leftover + hot
        diffuse, self.sky, diffuse_freedom = _leftovers.diffuse(view - compact, noise, model)
        # The sources have already used up some of the freedom of the samples under them.
        unused = max(1 - freedom / (1 + int(np.sum(pulses**2 > 0.1 * noise))), 0.5)
        return compact + diffuse, freedom + unused * gains.sum() + hot_freedom + diffuse_freedom

    def _fit_sources(self, target: Floats, noise: float) -> float:
        problem, model, sources = self.problem, self.problem.model, self.sources
        residual = target - sources.signal
        match = correlate_centred(
            residual.reshape(model.shape), sources.pulse, model.periodic
        ).ravel()
        if problem.n_measurements > model.size / 2:
            # The view's noise is now mostly the signal's own, which need not be white.
            noise = max(noise, float(np.median(match**2)) / 0.455)
        limit = problem.n_measurements // (2 * model.ndim + 2)
        sources = add_sources(sources, match, residual, noise + self.deviation, limit)
        place_freedom = shape_freedom = 0.0
        if sources.amplitudes.size:
            sources, place_freedom = move_sources(sources, target, noise + self.deviation)
        if sources.amplitudes.any():
            sources, shape_freedom = reshape_pulse(sources, target, noise)
        self.sources = sources
        return place_freedom + shape_freedom


def _from_blob(profile: Profile, problem: PulseProblem) -> Sources:
    """No sources yet, and the round Gaussian pulse that stands out most from the noise."""
    model = problem.model
    view = problem.phi.adjoint(problem.y).reshape(model.shape)

    def contrast(width: float) -> float:
        blobs = np.abs(
            ndimage.gaussian_filter(view, width) - ndimage.gaussian_filter(view, 3 * width)
        )
        return float(blobs.max() / (np.median(blobs) + 1e-3 * blobs.max() + 1e-30))

    widths = profile.widths[1 : profile.n_round]
    widths = widths[widths <= max(max(model.pulse_shape) / 3, widths[0])]
    weights = np.eye(len(profile.bumps))[1 + np.argmax([contrast(width) for width in widths])]
    variances = np.full(len(weights), 0.01 / len(weights))
    variances[: profile.n_round] = 0.05
    nobody = Layout(profile, np.empty((0, model.ndim)))
    return Sources(nobody, weights, variances, np.empty(0), np.empty(0)).reshaped(
        weights, variances
    )


def _from_fit(profile: Profile, fit: Fit) -> Sources:
    pulse = fit.pulse.reshape(profile.model.pulse_shape)
    peak = np.rint(ndimage.center_of_mass(pulse**4)).astype(np.intp)
    stamp = np.pad(pulse, profile.radius)[tuple(map(slice, peak, peak + profile.shape))]
    system = profile.centred_gram + 1e-4 * np.eye(len(profile.bumps))
    weights = solve_normal_equations(system, profile.project(stamp.reshape(1, -1), profile.centred))
    variances = np.full(len(weights), 0.05)
    layout = Layout(profile, fit.positions + peak.astype(float))
    sources = Sources(layout, weights, variances, fit.amplitudes, np.ones(len(fit.amplitudes)))
    return sources.reshaped(weights, variances)


def _as_stream(problem: PulseProblem, sources: Sources) -> tuple[PulseStream, Floats]:
    """The brightest confident sources that the model allows, and their sub-sample offsets."""
    model, layout = problem.model, sources.layout
    window = np.array(model.pulse_shape)
    # Centre the window on the pulse's peak, unless another window holds clearly more of it.
    padded = np.pad(sources.pulse, max(window))
    held = ndimage.uniform_filter(padded**2, window, mode="constant")
    middle = np.rint(ndimage.center_of_mass(padded**4)).astype(np.intp)
    if held[tuple(middle)] < 0.98 * held.max():
        middle = np.array(np.unravel_index(held.argmax(), held.shape))
    corner = middle - window // 2
    pulse = padded[tuple(map(slice, corner, corner + window))]

    positions = layout.nearest + corner - max(window) - layout.profile.radius
    heights = np.abs(sources.amplitudes) * np.linalg.norm(sources.stamps, axis=1)
    ranked = np.argsort(-heights)
    ranked = ranked[sources.chances[ranked] > 0.95]
    kept = ranked[problem.separated(positions[ranked], model.n_spikes)]
    kept = kept[
        np.lexsort((positions[kept] % model.shape if model.periodic else positions[kept]).T[::-1])
    ]
    amplitudes = problem.scale * sources.amplitudes[kept]
    stream = PulseStream(model.shape, positions[kept], amplitudes, pulse, periodic=model.periodic)
    return stream, (layout.centres - layout.nearest)[kept]
