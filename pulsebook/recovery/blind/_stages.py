"""Which of `recover`'s stages run, in what order, and when to give up."""

from collections.abc import Iterator
from functools import partial
from itertools import count, islice

import numpy as np

from pulsebook._common.windows import best_window
from pulsebook._fit import Request
from pulsebook.recovery._core.least_squares import Fit, PulseProblem
from pulsebook.recovery.blind._beam import beam_depth, beam_search
from pulsebook.recovery.blind._detect import detect
from pulsebook.recovery.blind._estimate import SCORE_OF_NOISE, Estimate, from_fit, selection_bias
from pulsebook.recovery.blind._refine import refine
from pulsebook.recovery.blind._search import cost, local_search
from pulsebook.recovery.result import TRUSTED

# Stage 3 keeps a wide stamp for every source, which for longer signals takes gigabytes.
MOST_FITTED = 2**18
# Stages 1 and 2 get this many starts before stage 3 has its turn.
_FIRST_TRIES = 3
# Beyond S + F, this many measurements are needed for each e-fold of supports. No trial with fewer
# has been seen to succeed, so restarts would only keep the user waiting.
_FOR_SUPPORTS = 0.4
# Restarts end if the best fit still leaves this share of ‖y‖² after so many, or after one for a
# large pulse. A failed start on an exact stream overfits, and leaves far less.
_HOPELESS_MISFIT, _STARTS_BEFORE_GIVING_UP = 0.5, 10
# Once stage 3 has this risk, no further start is tried. Less tries more, and takes longer.
_GOOD_ENOUGH = 0.05
# Stage 1 takes time F² for each sample. For a pulse of more samples than this, that is slow.
_LARGE_PULSE = 64
# The widths of the beam, each with the multiple of the fewest measurements up to which it is tried.
_WIDTHS = {4: 4.0, 100: 3.0, 600: 2.0, 3000: 1.6}
# The most spikes that a beam takes, and the most multiplications: about three seconds' worth.
_DEEPEST, _MOST_WORK = 24, 5e9


def best_estimate(
    problem: PulseProblem, request: Request, generator: np.random.Generator, n_starts: int | None
) -> tuple[Estimate, list[float]]:
    """The answer with the least score, and ‖y − Φẑ‖ for each that was the best so far."""
    if problem.is_empty:
        return from_fit(problem.no_spikes(np.ones(problem.model.pulse_samples))), [0.0]
    fits = _best_fits(problem, generator, n_starts or _affordable_starts(problem))
    leaders = list[Estimate]()
    for estimate in _estimates(problem, request, fits):
        if not leaders or estimate.score < leaders[-1].score:
            leaders.append(estimate)
    return leaders[-1], [float(np.linalg.norm(problem.residual(each.signal))) for each in leaders]


def is_exact_stream(problem: PulseProblem, generator: np.random.Generator) -> bool:
    """Whether the first tries of stages 1 and 2 explain y exactly."""
    return any(fit.is_exact for fit in _best_fits(problem, generator, _FIRST_TRIES))


def _starts(problem: PulseProblem, generator: np.random.Generator) -> Iterator[Fit]:
    """Run stage 1 in one way after another, in the order in which they are worth trying."""
    widths = _beam_widths(problem)
    if widths:
        yield beam_search(problem, widths[0])
    yield detect(problem, smooth=False, generator=None)
    yield detect(problem, smooth=True, generator=None)
    for width in widths[1:]:
        yield beam_search(problem, width)
    if len(widths) < 2:  # random restarts find nothing that a wide beam has missed
        for start in count():
            yield detect(problem, smooth=start % 4 == 3, generator=generator)


def _beam_widths(problem: PulseProblem) -> list[int]:
    """Those that take a second or two at most. The wider ones help only near the limit."""
    model, length, depth = problem.model, problem.model.pulse_samples, beam_depth(problem)
    if length > _LARGE_PULSE or depth > _DEEPEST or model.size <= _LARGE_PULSE or model.ndim > 5:
        return []
    work = depth * len(problem.y) * (model.size + (depth + length) ** 2)
    ratio = problem.n_measurements / _fewest(problem)
    return [width for width, most in _WIDTHS.items() if ratio < most and width * work < _MOST_WORK]


def _fewest(problem: PulseProblem) -> float:
    """About the least M with which a stream of this model has been seen to be recovered."""
    n_spikes = problem.model.n_spikes or min(problem.n_measurements // 8 + 1, 8)
    log_supports = n_spikes * problem.position_entropy(n_spikes)
    return n_spikes + problem.pulse_freedom + _FOR_SUPPORTS * log_supports


def _affordable_starts(problem: PulseProblem) -> int:
    """A few seconds' worth. Restarts help when measurements are scarce, and hardly otherwise."""
    model, length = problem.model, problem.model.pulse_samples
    if problem.n_measurements < _fewest(problem):
        return 2
    is_scarce = problem.n_measurements < 10 * (length + (model.n_spikes or length))
    work = length * (model.size + length**2 / 4)
    n_runs = int(np.clip(1e6 // work, 3, 40 if is_scarce else 8))
    return len(_beam_widths(problem)) + n_runs


def _estimates(problem: PulseProblem, request: Request, fits: Iterator[Fit]) -> Iterator[Estimate]:
    """Yield answers, the cheapest first, until one is exact or a further one is unlikely to win."""
    on_grid = partial(from_fit, min_snr=request.min_snr)
    if problem.model.size > MOST_FITTED:
        yield from map(on_grid, fits)
        return
    if request.pulse is not None and request.adapt:  # only stage 3 can adapt a given pulse
        yield refine(problem, request)
        return

    # Stages 1 and 2 find most exact streams at once. For a large pulse they are slow, and wait.
    is_slow = problem.model.pulse_samples > _LARGE_PULSE and not problem.is_direct
    n_first = 0 if is_slow else _FIRST_TRIES
    fit = None
    for fit in islice(fits, n_first):
        yield on_grid(fit)
        if fit.is_exact:
            return

    refined = refine(problem, request)
    yield refined
    if len(refined.rows) and refined.risk < TRUSTED:
        yield on_grid(_on_the_grid(problem, refined))
    if refined.risk < _GOOD_ENOUGH and (fit is None or refined.score < on_grid(fit).score):
        return

    # The remaining starts, and stage 3 once more from the best of them.
    for fit in islice(fits, None if n_first or request.window else 1):
        yield on_grid(fit)
    if fit and not fit.is_exact and request.pulse is None and fit.misfit**2 < TRUSTED:
        refined = refine(problem, request, fit)
        if refined.score < SCORE_OF_NOISE:
            yield refined


def _best_fits(
    problem: PulseProblem, generator: np.random.Generator, n_starts: int
) -> Iterator[Fit]:
    """Run stage 2 from one start after another; yield the best fit so far after each."""
    best = None
    patience = 1 if problem.model.pulse_samples > _LARGE_PULSE else _STARTS_BEFORE_GIVING_UP
    for number, start in enumerate(islice(_starts(problem, generator), n_starts), 1):
        fit = local_search(start)
        seen_before = best is not None and abs(cost(fit) - cost(best)) < 1
        best = fit if best is None or cost(fit) < cost(best) else best
        yield best
        # A good fit that turns up twice is probably all that the noise allows.
        is_settled = seen_before and selection_bias(best) < 2 and from_fit(best).risk < TRUSTED
        if best.is_exact or is_settled:
            return
        if number >= patience and best.misfit**2 > _HOPELESS_MISFIT:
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
