"""`recover`: which stages run, in what order, and which answer is returned."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from pulsebook._checks import Seed, own_generator, whole_number
from pulsebook.model import PulseModel
from pulsebook.recovery._core.least_squares import Fit, PulseProblem
from pulsebook.recovery._core.operator import Phi
from pulsebook.recovery._core.threads import one_thread
from pulsebook.recovery.blind._detect import detect
from pulsebook.recovery.blind._estimate import TRUSTED, Estimate, from_fit, luck, verdict
from pulsebook.recovery.blind._refine import refine_blobs, refine_fit
from pulsebook.recovery.blind._search import cost, local_search
from pulsebook.recovery.result import Result

# Stage 3 keeps a wide stamp for every source, which for longer signals takes gigabytes.
_MOST_REFINED = 2**18


@one_thread
def recover(
    phi: Phi,
    y: ArrayLike,
    model: PulseModel,
    *,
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
    3. if it does not, a richer model is fitted: any number of pulses at fractional positions,
       with wings, on an uneven background (for N up to 2¹⁸).

    The answer with the smallest predicted error is returned.

    Parameters
    ----------
    phi : array, sparse matrix or linear operator, of shape (M, N)
        Φ, at any scale, acting on the C-order flattened signal.
    y : array_like of shape (M,)
        The measurements.
    model : PulseModel
        `result.stream` has at most S spikes, and keeps the separation. For real data use
        `periodic=False`, and `separation=1` unless pulses cannot overlap.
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
        Read `error_estimate` and `message` before trusting `signal`.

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
    problem = PulseProblem(phi, y, model, background, whiten=True)
    generator = own_generator(rng)
    if n_starts is None:
        n_starts = _affordable_starts(problem)
    whole_number("n_starts", n_starts)
    if problem.is_empty:
        return problem.empty_result(error_estimate=0.0, offsets=np.empty((0, model.ndim)))

    best, residuals = None, []
    with problem.reporting(progress):
        for estimate in _estimates(problem, generator, n_starts):
            if best is None or estimate.risk < best.risk:
                best = estimate
                residuals.append(problem.residual_norm(best.signal))
    assert best is not None
    error, message = verdict(problem, best)
    # Φ no longer sees a constant, so stage 3's is arbitrary. Make the background the typical sky.
    sky = np.median(best.signal - best.stream.signal.ravel() / problem.scale) if background else 0
    return problem.result(
        best.signal - sky,
        best.stream,
        residuals,
        converged=bool(error < TRUSTED),
        message=message,
        error_estimate=error,
        offsets=best.offsets,
    )


def _affordable_starts(problem: PulseProblem) -> int:
    """A few seconds' worth. Restarts help when measurements are scarce, and hardly otherwise."""
    model, length = problem.model, problem.model.pulse_samples
    is_scarce = problem.n_measurements < 10 * (length + (model.n_spikes or length))
    return int(np.clip(1e6 // (length * (model.size + length**2 / 4)), 3, 40 if is_scarce else 8))


def _estimates(
    problem: PulseProblem, generator: np.random.Generator, n_starts: int
) -> Iterator[Estimate]:
    """Yield answers, the cheapest first, until a further one is unlikely to be better."""
    fits = _best_fits(problem, generator, n_starts)
    can_refine = problem.model.size <= _MOST_REFINED
    # Stage 1 takes time F² for each sample, so for a large pulse stage 3 is the cheaper start.
    is_large = can_refine and problem.model.pulse_samples > 64
    to_beat = 0.1
    for fit in islice(fits, 0 if is_large else 2):
        yield (estimate := from_fit(fit))
        if fit.is_exact:
            return
        to_beat = min(0.05, estimate.risk / 2)

    if can_refine:
        yield (blobs := refine_blobs(problem))
        if blobs.risk < to_beat and blobs.stream.amplitudes.size:  # as with most real data
            yield from_fit(_on_the_grid(problem, blobs))
            return

    for fit in fits:
        yield from_fit(fit)
    if can_refine and not fit.is_exact:
        refined = refine_fit(fit)
        yield refined._replace(risk=refined.risk * luck(fit))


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
    stream = estimate.stream
    fit = problem.fit_spikes(problem.union(stream.positions), stream.pulse.ravel())
    fit = problem.polish(fit, gain=0.3)
    return local_search(fit) if fit.misfit**2 < 3 * estimate.risk else fit
