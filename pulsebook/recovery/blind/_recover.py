"""`recover`: which stages run, in what order, and which answer is returned."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from pulsebook._checks import Floats, Seed, number_between, own_generator, real_array, whole_number
from pulsebook._windows import best_window
from pulsebook.model import PulseModel
from pulsebook.recovery._core.least_squares import Fit, PulseProblem
from pulsebook.recovery._core.operator import Phi
from pulsebook.recovery._core.threads import one_thread
from pulsebook.recovery.blind._detect import detect
from pulsebook.recovery.blind._estimate import Estimate, from_fit, luck, verdict
from pulsebook.recovery.blind._refine import refine
from pulsebook.recovery.blind._request import Request
from pulsebook.recovery.blind._search import cost, local_search
from pulsebook.recovery.result import TRUSTED, Result

# The window of stages 1 and 2 if the model names none: the paper's F.
_USUAL_SIDE = 11
# Stage 3 keeps a wide stamp for every source, which for longer signals takes gigabytes.
_MOST_REFINED = 2**18


@one_thread
def recover(
    phi: Phi,
    y: ArrayLike,
    model: PulseModel,
    pulse: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    min_snr: float = 5,
    *,
    adapt: bool = False,
    saturation: float | None = None,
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
    3. if it does not, a model of real data is fitted: sources at fractional positions, with
       shapes of their own, among specks, hum and coloured noise (for N up to 2¹⁸).

    The answer with the smallest predicted error is returned.

    Parameters
    ----------
    phi : array, sparse matrix or linear operator, of shape (M, N)
        Φ, at any scale, acting on the C-order flattened signal.
    y : array_like of shape (M,)
        The measurements.
    model : PulseModel
        `result.stream` has at most S spikes, and keeps the separation. For real data use
        `periodic=False`, and `separation=1` unless pulses cannot overlap. With
        `pulse_size=None`, the window is chosen to hold the whole pulse.
    pulse : array_like, optional
        The pulse h, if it is known, at any scale and sampled as the signal is. Its shape takes
        the place of the model's `pulse_size`.
    noise : float or array_like of shape (M,), optional
        The σ of each measurement. Only their ratios are used; the level is learnt from y.
    min_snr : float
        List only the sources with at least this signal-to-noise ratio.
    adapt : bool
        Take `pulse` as a good guess only, and change it as far as the measurements demand.
    saturation : float, optional
        The level at which the signal's samples are cut off. A flat top is found without it.
    background : bool
        Also fit an unknown constant, such as the sky or a resting potential.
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
    model, request = _checked(model, pulse, adapt, min_snr, saturation)
    problem = PulseProblem(phi, y, model, background, whiten=True, noise=noise)
    problem.known_pulse = None if request.pulse is None else request.pulse.ravel()
    generator = own_generator(rng)
    if n_starts is None:
        n_starts = _affordable_starts(problem)
    whole_number("n_starts", n_starts)
    if problem.is_empty:
        none, nowhere = np.empty(0), np.empty((0, model.ndim))
        rows = {"amplitude_errors": none, "snr": none, "flags": none.astype(np.intp)}
        return problem.empty_result(
            error_estimate=0.0, offsets=nowhere, position_errors=nowhere, **rows
        )

    best, least, residuals = None, np.inf, []
    with problem.reporting(progress):
        for estimate, handicap in _estimates(problem, request, generator, n_starts):
            if best is None or handicap * estimate.risk < least:
                best, least = estimate, handicap * estimate.risk
                residuals.append(problem.residual_norm(best.signal))
    assert best is not None
    error, message, warnings = verdict(problem, best)
    # Φ no longer sees a constant, so stage 3's is arbitrary. Make the background the typical sky.
    pulses = best.rows.stream.signal.ravel() / problem.scale
    sky = np.median(best.signal - pulses) if background else 0
    return problem.result(
        best.signal - sky,
        residuals=residuals,
        converged=bool(error < TRUSTED),
        message=message,
        error_estimate=error,
        **vars(best.rows) | {"warnings": warnings},
    )


def _checked(
    model: PulseModel,
    pulse: ArrayLike | None,
    adapt: bool,
    min_snr: float,
    saturation: float | None,
) -> tuple[PulseModel, Request]:
    """Check the options, and give the model the window that stages 1 and 2 are to use."""
    if not isinstance(model, PulseModel):
        raise ValueError(f"model must be a PulseModel, got {type(model).__name__}")
    window = None if model.pulse_size is None else model.pulse_shape
    sides = window or tuple(min(_USUAL_SIDE, length) for length in model.shape)
    known: Floats | None = None
    if pulse is not None:
        known = real_array("pulse", pulse)
        if known.ndim != model.ndim or not known.any():
            raise ValueError(
                f"pulse must have {model.ndim} axes, as the signal has, and not be all zeros; "
                f"got shape {known.shape}"
            )
        sides = tuple(np.minimum(known.shape, model.shape).tolist())
        window = window if adapt else sides
        known = known if known.shape == sides else best_window(known, sides)[0]
        known = known / np.linalg.norm(known)
    level = np.inf if saturation is None else number_between("saturation", saturation, -np.inf)
    threshold = min_snr and number_between("min_snr", min_snr, 0)
    return replace(model, pulse_size=sides), Request(
        window, known, adapt or known is None, threshold, level
    )


def _affordable_starts(problem: PulseProblem) -> int:
    """A few seconds' worth. Restarts help when measurements are scarce, and hardly otherwise."""
    model, length = problem.model, problem.model.pulse_samples
    is_scarce = problem.n_measurements < 10 * (length + (model.n_spikes or length))
    return int(np.clip(1e6 // (length * (model.size + length**2 / 4)), 3, 40 if is_scarce else 8))


def _estimates(
    problem: PulseProblem, request: Request, generator: np.random.Generator, n_starts: int
) -> Iterator[tuple[Estimate, float]]:
    """Yield answers, the cheapest first, until a further one is unlikely to be better.

    Each comes with a handicap on its risk. An inexact fit on the grid must win clearly, as it
    may spend several spikes on one source; most of all in a window that nobody chose.
    """
    handicap = 1.05 if request.window else 1.5

    def on_grid(fit: Fit) -> tuple[Estimate, float]:
        return from_fit(fit, request.min_snr), handicap

    fits = _best_fits(problem, generator, n_starts)
    can_refine = problem.model.size <= _MOST_REFINED
    # Stage 1 takes time F² for each sample, so for a large pulse stage 3 is the cheaper start.
    is_large = can_refine and (
        (request.pulse is not None and request.adapt)
        or problem.model.pulse_samples > 64
        or (problem.is_complete and not request.window)
    )
    to_beat, fit = 0.1, None
    for fit in islice(fits, 0 if is_large else 2):
        yield (answer := on_grid(fit))
        if fit.is_exact:
            return
        to_beat = min(0.05, answer[0].risk / 2)

    if can_refine:
        yield (blobs := refine(problem, request)), 1.0
        is_good = blobs.risk < to_beat and len(blobs.rows)  # as with most real data
        is_guess = request.pulse is not None and request.adapt
        if is_guess:  # stages 1 and 2 cannot change a pulse a little
            return
        if is_good and blobs.risk < 0.01:
            yield on_grid(_on_the_grid(problem, blobs))
        if is_good or (problem.is_complete and (len(blobs.rows) or fit or not request.window)):
            return

    for fit in fits:
        yield on_grid(fit)
    assert fit is not None
    if can_refine and not fit.is_exact and request.pulse is None and request.window:
        refined = refine(problem, request, fit)
        yield refined._replace(risk=refined.risk * luck(fit)), 1.0


def _best_fits(
    problem: PulseProblem, generator: np.random.Generator, n_starts: int
) -> Iterator[Fit]:
    """Run stages 1 and 2 from one start after another; yield the best fit so far after each."""
    best = None
    for start in range(n_starts):
        # The first two starts are unbiased: one for any pulse, one for smooth pulses.
        rough = detect(problem, smooth=start % 4 == 1, generator=generator if start > 1 else None)
        fit = local_search(rough)
        seen_before = best is not None and abs(cost(fit) - cost(best)) < 1
        best = fit if best is None or cost(fit) < cost(best) else best
        yield best
        # A good fit that turns up twice is probably all that the noise allows.
        if best.is_exact or (seen_before and luck(best) < 2 and from_fit(best).risk < TRUSTED):
            return


def _on_the_grid(problem: PulseProblem, estimate: Estimate) -> Fit:
    """Hand stage 3's sources back to stage 2, in case they were an exact stream after all."""
    stream = estimate.rows.stream
    pulse, corner = stream.pulse, np.zeros(stream.pulse.ndim, dtype=np.intp)
    if pulse.shape != problem.model.pulse_shape:
        pulse, corner = best_window(pulse, problem.model.pulse_shape)
    pulse = pulse.ravel() if problem.known_pulse is None else problem.known_pulse
    fit = problem.fit_spikes(problem.union(stream.positions + corner), pulse)
    fit = problem.polish(fit, gain=0.3)
    return local_search(fit) if fit.misfit**2 < 3 * estimate.risk else fit
