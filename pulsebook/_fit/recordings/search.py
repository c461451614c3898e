"""The search in a recording: race some starts, let the best settle, and try further pulses."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from operator import attrgetter

import numpy as np

from pulsebook._fit.background import fit_background
from pulsebook._fit.blobs import first_background
from pulsebook._fit.model import Model
from pulsebook._fit.noise import sky_noise
from pulsebook._fit.pulse import gaussian_pulse
from pulsebook._fit.recordings.fold import FEW
from pulsebook._fit.recordings.kinds import with_further_pulse
from pulsebook._fit.recordings.learn import n_strong
from pulsebook._fit.recordings.noise import PLAIN_ROUNDS, fit_noise, is_plain
from pulsebook._fit.recordings.rounds import Outcome, one_round, settled, tried
from pulsebook._fit.recordings.score import swings
from pulsebook._fit.recordings.starts import (
    from_rhythm,
    from_stack,
    from_step,
    from_tops,
    is_hum,
    started,
)
from pulsebook._fit.samples import Request, Samples
from pulsebook._fit.tuning import HOPELESS

# More pulses than this are seldom true.
_MOST_PULSES = 3
# No further start is tried once the swings of the residual hold less than this share of the
# sources' variance. Less is slower.
_LITTLE = 0.5
# A start from the rhythm is tried if the number of beats and that of sources differ by this share.
_OUT_OF_STEP = 0.1
# Its pulse is learnt in so many rounds, as one Gaussian draws no beat.
_ROUNDS_TO_LEARN = 3
# A further pulse gets more rounds to prove itself, if this share of the sources has taken it.
_TAKEN_UP = 0.25

_total = attrgetter("total")


def fit(first: Model, samples: Samples, request: Request) -> Model:
    """The best model that is found from this first guess, or from any other start."""
    finalists = [_best_start(first, samples, request)]
    leader = finalists[0].model
    for start in _with_the_beat(leader, samples, request):
        finalists.append(tried(start, samples, request))
        # If most beats are at stake, both go on. The leader may only have drawn an artefact.
        if len(start.sources) < 2 * len(leader.sources):
            finalists = [min(finalists, key=_total)]
    best = min((_completed(each, samples, request) for each in finalists), key=_total)
    return _with_baseline(best.model, samples)


def _completed(start: Outcome, samples: Samples, request: Request) -> Outcome:
    """Let it settle, and add one pulse after another, as long as that lowers the total."""
    best = settled(start, samples, request)
    for kind in range(len(best.model.sources.pulses), _MOST_PULSES):
        for rival in _with_further_pulse(best.model, samples, request):
            outcome = tried(rival, samples, request)
            kinds = outcome.model.sources.kinds
            if np.count_nonzero(kinds == kind) > _TAKEN_UP * len(kinds):
                outcome = settled(outcome, samples, request, goal=best.total)
            best = min(best, outcome, key=_total)
        best = settled(best, samples, request)
        if len(best.model.sources.pulses) <= kind:
            break
    return best


def _best_start(first: Model, samples: Samples, request: Request) -> Outcome:
    """Take the first guess through the plain rounds, and then each rival that may do better."""

    def best_of(leader: Outcome, rivals: Iterable[Model]) -> Outcome:
        for rival in rivals:
            both = [leader, tried(rival, samples, request)]
            if abs(both[0].total - both[1].total) < HOPELESS:  # a close race is run to its end
                both = [settled(each, samples, request) for each in both]
            leader = min(both, key=_total)
        return leader

    best = tried(first, samples, request)
    # If the filter leaves few sources, it may have taken a crowd for noise.
    has_few = len(first.noise.filter) > 1 and len(best.model.sources) <= FEW
    if has_few and not is_hum(swings(best.model, samples)):
        best = best_of(best, [_in_white_noise(first, samples)])
    if first.guess is None and not _leaves_little(best.model, samples):
        best = best_of(best, from_stack(samples, best.model))
        best = best_of(best, _with_gaussians(first, best.model, samples, request))
    return best_of(best, from_step(samples, best.model))


def improve(model: Model, samples: Samples, request: Request, is_last: bool) -> Model:
    """One round, on samples that have changed since the last."""
    noise = fit_noise(model, samples)
    # While the samples still get cleaner, a misfit is no variation. It may be a pair.
    if model.rounds < 2 * PLAIN_ROUNDS:
        noise = replace(noise, allowance=0 * noise.allowance)
    model = replace(model, noise=noise)
    return _with_baseline(one_round(model, samples, request, with_moves=not is_last), samples)


def other_starts(rival: Model, samples: Samples, request: Request) -> Iterator[Model]:
    """What `fit` would try next, for a caller that runs the rounds itself."""
    yield from from_stack(samples, rival)
    yield from _with_the_beat(rival, samples, request)
    yield from _with_further_pulse(rival, samples, request)


def _in_white_noise(model: Model, samples: Samples) -> Model:
    model = replace(model, is_coloured=False)
    return replace(model, noise=fit_noise(model, samples))


def _leaves_little(model: Model, samples: Samples) -> bool:
    sources = model.sources
    if len(sources) <= FEW or sources.pulse.rings:  # a wrong pulse can then fit well
        return False
    excess = np.mean(swings(model, samples) ** 2) - np.mean(model.noise.sky**2)
    return bool(excess < _LITTLE * sources.light.var())


def _with_gaussians(
    first: Model, rival: Model, samples: Samples, request: Request
) -> Iterator[Model]:
    """The pulse of a few sources may have learnt others that were overlooked. A Gaussian cannot."""
    learnt, held = rival.sources.pulse, replace(request, adapt=False)
    if 0 < len(first.sources) <= FEW:
        plain = gaussian_pulse(learnt.width, 1, learnt.most_radius)
        start = started(first.sources.with_pulses([plain]), samples)
        yield one_round(replace(start, rounds=1), samples, held)
    for start in from_tops(samples, rival):
        yield one_round(replace(start, rounds=1), samples, held, with_moves=False)


def _with_the_beat(rival: Model, samples: Samples, request: Request) -> Iterator[Model]:
    """Its pulse is learnt before any move, and at first without the filter."""
    for model in from_rhythm(samples, rival):
        if abs(n_strong(rival.sources) / len(model.sources) - 1) > _OUT_OF_STEP:
            new = replace(_in_white_noise(model, samples), rounds=PLAIN_ROUNDS)
            for _ in range(_ROUNDS_TO_LEARN):
                new = one_round(new, samples, request, with_moves=False)
            yield new


def _with_further_pulse(model: Model, samples: Samples, request: Request) -> Iterator[Model]:
    """The filter could take up the new events, so their pulse is first learnt without it."""
    for sources in with_further_pulse(model, samples, request):
        new = replace(model, sources=sources, rounds=PLAIN_ROUNDS - 2)
        new = replace(_in_white_noise(new, samples), is_coloured=True)
        while is_plain(new):
            new = one_round(new, samples, request, with_moves=False)
        yield new


def _with_baseline(model: Model, samples: Samples) -> Model:
    """Draw the drift and the hum, for which the filter has stood in, as the background."""
    sources, usable = model.sources, model.noise.exact
    rest = replace(samples, values=samples.values - sources.light, known=usable)
    medians = first_background(rest, sources)
    residual = rest.values - medians.values
    sigma = sky_noise(samples, residual, usable, sources.pulse.width)
    return replace(model, background=fit_background(medians, residual, sigma, usable, sources))
