"""`recover`: check the arguments, run the stages, and return the best answer."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pulsebook._common.checks import Bools, Ints, Seed, bad_samples, own_generator, whole_number
from pulsebook._fit import Request, Samples, forced_summary
from pulsebook.model import PulseModel
from pulsebook.recovery._core.least_squares import PulseProblem
from pulsebook.recovery._core.operator import Phi
from pulsebook.recovery._core.threads import one_thread
from pulsebook.recovery.blind._blind_spots import blind_spots
from pulsebook.recovery.blind._estimate import Estimate, has_sky, verdict
from pulsebook.recovery.blind._outliers import outlier_warning, without_outliers
from pulsebook.recovery.blind._refine import at_positions
from pulsebook.recovery.blind._request import checked_request
from pulsebook.recovery.blind._samples import recover_samples
from pulsebook.recovery.blind._stages import MOST_FITTED, best_estimate, is_exact_stream
from pulsebook.recovery.result import TRUSTED, Result

# The window of stages 1 and 2 if the model names none: the paper's F.
_USUAL_SIDE = 11


def recover(
    phi: Phi,
    y: ArrayLike,
    model: PulseModel,
    pulse: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    min_snr: float = 5,
    *,
    positions: ArrayLike | None = None,
    adapt: bool = False,
    saturation: float | None = None,
    mask: ArrayLike | None = None,
    background: bool = False,
    rng: Seed = None,
    n_starts: int | None = None,
    progress: bool = False,
) -> Result:
    """Recover a pulse stream z from y = Φz, knowing neither its spikes nor its pulse.

    This is not in the paper. It needs fewer measurements than Algorithm 2, allows overlap and
    an unknown S, and copes with real signals. It works in three stages:

    1. message passing finds likely windows and the pulse that they share;
    2. a local search moves, adds and drops spikes until the residual vanishes;
    3. if it does not, a model of real data is fitted: one pulse at fractional positions, on a
       smooth background (for N up to 2¹⁸).

    One score, the misfit of y plus a penalty for each source, chooses among the answers.

    Parameters
    ----------
    phi : array, sparse matrix or linear operator, of shape (M, N)
        Φ, at any scale, acting on the C-order flattened signal. It may be complex; the signal
        is real.
    y : array_like of shape (M,)
        The measurements. A few that disagree with the rest are left out, and reported.
    model : PulseModel
        `result.stream` has at most S spikes, and keeps the separation. For real data use
        `periodic=False`, and `separation=1` unless pulses cannot overlap. With
        `pulse_size=None`, the window is chosen to hold the whole pulse.
    pulse : array_like, optional
        The pulse h, if it is known, at any scale and sampled as the signal is. Its shape takes
        the place of the model's `pulse_size`.
    noise : float or array_like of shape (M,), optional
        The σ of each measurement, in the units of y. It sets their weights; the errors that are
        reported come from the residual.
    min_snr : float
        List only the sources with at least this signal-to-noise ratio.
    positions : array_like of shape (J, ndim), optional
        List these centres, given as fractional array indices, in place of the sources that are
        found. Each is listed, in this order, however faint it is: forced photometry.
    adapt : bool
        Take `pulse` as a good guess only, and change it as far as the measurements demand.
    saturation : float, optional
        The level at which the signal's samples are cut off. A flat top is found without it.
    mask : array_like of bool, optional
        True at samples that are of no interest, such as those off the detector. That Φ does not
        measure them is then no error, and gets no warning.
    background : bool
        Also fit an unknown constant, such as the sky or a resting potential. One that makes up
        most of y is found without this.
    rng : int or numpy.random.Generator, optional
        Seeds the restarts, which are needed only when measurements are scarce.
    n_starts : int, optional
        The most runs of stages 1 and 2. By default up to 40, and fewer for large problems.
    progress : bool
        Show a progress bar.

    Returns
    -------
    Result
        Read `warnings` before trusting the sources, and `error_estimate` before `signal`.

    Examples
    --------
    >>> import pulsebook as pb
    >>> stream = pb.PulseModel(1024, n_spikes=8, pulse_size=11).sample(rng=0)
    >>> phi = pb.sensing.gaussian(90, 1024, rng=1)
    >>> result = pb.recover(phi, phi @ stream.signal, pb.PulseModel(1024, None, 11), rng=2)
    >>> result.message
    'Found 8 pulses, which explain the measurements exactly.'
    >>> pb.nmse(result.signal, stream.signal) < 1e-4
    True
    """
    request = checked_request(
        model, pulse=pulse, adapt=adapt, min_snr=min_snr, saturation=saturation, positions=positions
    )
    return recover_measured(
        phi,
        y,
        model,
        request,
        noise=noise,
        mask=mask,
        background=background,
        rng=rng,
        n_starts=n_starts,
        progress=progress,
    )


@one_thread
def recover_measured(
    phi: Phi,
    y: ArrayLike,
    model: PulseModel,
    request: Request,
    *,
    mask: ArrayLike | None,
    background: bool,
    rng: Seed,
    progress: bool,
    noise: ArrayLike | None = None,
    n_starts: int | None = None,
    is_simulated: bool = False,
) -> Result:
    """`recover`, once its request is checked. A simulation has no instrument to warn of."""
    # Stages 1 and 2 need a window, even if the caller names none.
    usual = tuple(min(_USUAL_SIDE, length) for length in model.shape)
    sides = (request.window or usual) if request.pulse is None else request.pulse.shape
    model = replace(model, pulse_size=sides)
    wanted, generator = ~bad_samples(mask, model.shape).ravel(), own_generator(rng)
    if n_starts is not None:
        whole_number("n_starts", n_starts)

    def pose(without: Ints) -> PulseProblem:
        problem = PulseProblem(phi, y, model, background, whiten=True, noise=noise, without=without)
        problem.known_pulse = None if request.pulse is None else request.pulse.ravel()
        return problem

    def solve(problem: PulseProblem) -> tuple[Estimate, list[float]]:
        with problem.reporting(progress):
            return best_estimate(problem, replace(request, positions=None), generator, n_starts)

    whole = pose(np.empty(0, dtype=np.intp))
    if has_sky(whole):
        background = True
        whole = pose(np.empty(0, dtype=np.intp))
    if (samples := _every_sample(whole, request, wanted, generator)) is not None:
        result = recover_samples(samples, request)
        return result if background else replace(result, background=0.0)

    problem, best, residuals, outliers = without_outliers(whole, pose, solve)
    is_sound = problem.is_empty or (is_simulated and problem.phi.is_dense)  # that Φ is random
    unseen, causes = (0.0, ()) if is_sound else blind_spots(problem, best, wanted)
    error, message, warnings = verdict(problem, best, unseen)
    warnings = (*problem.warnings, *causes, *warnings)
    if not is_simulated:
        warnings += outlier_warning(outliers)
    # If Φ does not see a constant, or no longer, stage 3's is arbitrary. Put the typical sky at 0.
    pulses = best.rows.stream.signal.ravel() / problem.scale
    sky = np.median(best.signal - pulses) if background or not problem.sees_level else 0
    if request.positions is not None:
        best = at_positions(problem, request, best)
        warnings = warnings or best.rows.warnings
        message = f"{forced_summary(best.rows)} The predicted NMSE is {error:.2g}."
    return problem.result(
        best.signal - sky,
        explained=problem.scale * best.explained.reshape(model.shape) + problem.level(best.signal),
        residuals=residuals,
        converged=bool(error < TRUSTED),
        message=message,
        error_estimate=error,
        outliers=tuple(outliers.tolist()),
        **vars(replace(best.rows, warnings=warnings)),
    )


def _every_sample(
    problem: PulseProblem, request: Request, wanted: Bools, generator: np.random.Generator
) -> Samples | None:
    """The samples, if Φ simply picks each of them and they are not an exact stream on the grid."""
    shape, is_every = problem.model.shape, problem.is_direct and problem.seen[wanted].all()
    if not is_every or problem.is_empty or problem.model.size > MOST_FITTED:
        return None
    samples = Samples(
        values=problem.scale * problem.samples.reshape(shape),
        known=problem.seen.reshape(shape),
        errors=np.sqrt(problem.sample_variance).reshape(shape),
        saturation=request.saturation,
        periodic=problem.model.periodic,
    )
    may_be_exact = samples.is_noise_free or request.window is not None
    return None if may_be_exact and is_exact_stream(problem, generator) else samples
