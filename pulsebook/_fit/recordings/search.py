"""The search in a recording: from several starts, and then with further pulses.

A round changes the sources where the score agrees, fits the pulses and the sources together, and
then measures the noise again. In the first few, the *plain* rounds, all that is left counts as
noise. So the largest events are explained first, and the pulse is learnt before any is split.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pulsebook._fit.background import fit_background
from pulsebook._fit.blobs import first_background
from pulsebook._fit.model import Model
from pulsebook._fit.noise import sky_noise
from pulsebook._fit.recordings.kinds import FEW, folded, with_further_pulse, without_unused
from pulsebook._fit.recordings.learn import n_strong, refitted
from pulsebook._fit.recordings.moves import grown, pruned
from pulsebook._fit.recordings.noise import PLAIN_ROUNDS, behind_filter, fit_noise, is_plain
from pulsebook._fit.recordings.score import scored, total
from pulsebook._fit.recordings.starts import from_step, rhythmic, stacked, started
from pulsebook._fit.robust import blurred
from pulsebook._fit.samples import Request, Samples
from pulsebook._fit.score import Score
from pulsebook._fit.search import HOPELESS, LEAST_GAIN, PER_SOURCE
from pulsebook._fit.sources import Sources

# A further pulse gets so many rounds to prove itself, and a model at most so many to settle.
_TRIAL_ROUNDS, _MOST_ROUNDS = 2, 10
# More pulses than this are seldom true, and each takes long to try.
_MOST_PULSES = 3
_JITTER = 30
_PER_SAMPLE = 0.005
_LITTLE, _CLOSE, DEBUG = 0.2, 0.3, 0
# The pulses get a further step, up to so many, if the last has lowered the score to this share.
_MOST_STEPS, _STEEP = 3, 0.7
# A start from the rhythm is tried if the number of beats and that of sources differ by this share.
_OUT_OF_STEP = 0.1
# Between starts, the residual before the filter has this weight. The filter predicts slow waves,
# and so makes light of them. More prefers a start that draws a drifting baseline.
_UNFILTERED = 0.1


class _Outcome(NamedTuple):
    total: float
    model: Model
    has_settled: bool = False


def fit(first: Model, samples: Samples, request: Request) -> Model:
    """Race the starts, let the best settle, and then add pulses for as long as the total falls."""
    outcomes = []
    for start in _starts(first, samples, outcomes):
        outcomes.append(_settled(start, samples, request, PLAIN_ROUNDS + 1))
        if _leaves_little(outcomes[-1].model, samples):
            break
    best = _finished(_best_start(outcomes, samples), samples, request)
    for start in _from_rhythm(best.model, samples, request):
        best = _best_start([best, _settled(start, samples, request, _MOST_ROUNDS)], samples)

    for n_pulses in range(1, _MOST_PULSES):
        rivals = _with_further_pulse(best.model, samples, request)
        outcomes = [_settled(rival, samples, request, _TRIAL_ROUNDS) for rival in rivals]
        if (winner := min([best, *outcomes], key=lambda outcome: outcome.total)) is not best:
            best = _finished(winner, samples, request)
        if len(best.model.sources.pulses) <= n_pulses:
            break
    return _with_baseline(best.model, samples)


def _starts(first: Model, samples: Samples, outcomes) -> Iterator[Model]:
    """White noise and coloured noise are rivals, as a crowd may pass for noise, and drift for pulses."""
    coloured = replace(first, is_coloured=True)
    if len((noise := fit_noise(coloured, samples)).filter) > 1:
        yield replace(coloured, noise=noise)
    yield first
    if first.guess is None:
        if stack := stacked(samples, _best_start(outcomes, samples).model.sources):
            yield replace(started(stack, samples), is_coloured=True)
        if step := from_step(samples):
            yield step
        if len(first.sources) <= FEW:
            yield replace(first, rounds=1)


def _leaves_little(model: Model, samples: Samples) -> bool:
    sources, noise = model.sources, model.noise
    residual = model.residual(samples)[samples.live]
    slow = residual - blurred(residual, len(residual) / 32)
    excess = np.mean(slow**2) - np.mean(noise.sky**2)
    is_close = np.isin(
        np.arange(len(sources)), sources.pairs(sources.core_radius, sources.heights)[0]
    )
    if DEBUG:
        print(
            "   leaves",
            excess / (np.var(sources.light) + 1e-200),
            is_close.mean(),
            len(noise.filter),
            np.max(noise.allowance / noise.variance),
        )
    return (
        len(sources) > FEW
        and not sources.pulse.rings
        and excess < _LITTLE * np.var(sources.light)
        and is_close.mean() < _CLOSE
    )


def improve(model: Model, samples: Samples, request: Request, is_last: bool) -> Model:
    """One round, on samples that have changed since the last."""
    model = replace(model, noise=fit_noise(model, samples))
    return _with_baseline(one_round(model, samples, request, with_moves=not is_last), samples)


def other_starts(rival: Model, samples: Samples, request: Request) -> Iterator[Model]:
    """What `fit` would try next, for a caller that runs the rounds itself."""
    if rival.guess is None and (stack := stacked(samples, rival.sources)):
        yield started(stack, samples)
    yield from _from_rhythm(rival, samples, request)
    yield from _with_further_pulse(rival, samples, request)


def one_round(model: Model, samples: Samples, request: Request, with_moves: bool = True) -> Model:
    """Lower the score under the model's noise, and then measure the noise again."""
    model = replace(model, sources=model.sources.unwrapped(among=model.sources))
    white, score = scored(model, samples, request)
    if with_moves and (model.rounds or not len(model.sources)):
        # While the pulse is rough, extents would make up for its flaws.
        may_extend = not is_plain(model) or (model.guess is not None and model.rounds > 0)
        white = grown(pruned(white, score, may_extend), score, request.most_fitted, may_extend)
        model = _with_sources(model, white.sources.with_pulses(model.sources.pulses))
        white, score = scored(model, samples, request)
    before = score(white)
    for _ in range(_MOST_STEPS):
        model = refitted(model, score, request.adapt)
        after = score(behind_filter(model))
        if after > _STEEP * before:
            break
        before = after
    if with_moves and request.adapt and not is_plain(model):
        model = _with_folded_pulse(model, score)
    model = replace(model, sources=model.sources.wrapped(), rounds=model.rounds + 1)
    return replace(model, noise=fit_noise(model, samples))


def _settled(
    model: Model, samples: Samples, request: Request, most: int, least: float = np.inf
) -> _Outcome:
    """The best of at most so many rounds. They end when one gains little on the `least` total."""
    best = _Outcome(least, model)
    for _ in range(most):
        model = one_round(model, samples, request)
        if is_plain(model):
            continue
        gain = best.total - (now := total(model, samples, request))
        best = _Outcome(now, model) if gain > -_JITTER else best
        if gain < LEAST_GAIN + PER_SOURCE * len(model.sources) + _PER_SAMPLE * samples.values.size:
            return best._replace(has_settled=True)
    return best


def _finished(outcome: _Outcome, samples: Samples, request: Request) -> _Outcome:
    if outcome.has_settled:
        return outcome
    return _settled(outcome.model, samples, request, _MOST_ROUNDS, outcome.total)


def _best_start(outcomes: list[_Outcome], samples: Samples) -> _Outcome:
    def cost(outcome: _Outcome) -> float:
        residual = samples.live * outcome.model.residual(samples)
        swings = np.abs(residual - blurred(residual, len(residual) / 16))[samples.live]
        misfit = 2 * len(swings) * np.log(swings.mean() + samples.least_noise)
        return float(outcome.total + _UNFILTERED * misfit)

    return min(outcomes, key=cost)


def _from_rhythm(rival: Model, samples: Samples, request: Request) -> Iterator[Model]:
    """Its sources stay as they are until the pulse is learnt, as one Gaussian draws no beat."""
    beats = None if rival.guess else rhythmic(samples, rival.sources.pulse.most_radius)
    if beats and abs(n_strong(rival.sources) / len(beats) - 1) > _OUT_OF_STEP:
        model = replace(started(beats, samples), rounds=PLAIN_ROUNDS)
        for _ in range(_TRIAL_ROUNDS + 1):
            model = one_round(model, samples, request, with_moves=False)
        yield model


def _with_further_pulse(model: Model, samples: Samples, request: Request) -> Iterator[Model]:
    for sources in with_further_pulse(model, samples, request):
        # The filter could take up the new events, so their pulse is first learnt without it.
        new = replace(model, sources=sources, rounds=PLAIN_ROUNDS - 1, is_coloured=False)
        new = replace(new, noise=fit_noise(new, samples))
        yield one_round(new, samples, replace(request, adapt=False), with_moves=False)


def _with_folded_pulse(model: Model, score: Score) -> Model:
    """Make the companions that recur a part of the pulse, if there are any and the score agrees."""
    for sources in folded(model.sources):
        new, before = _with_sources(model, sources), behind_filter(model)
        for each in score.unforgiving, score.unforgiving, score:  # or that light would be forgiven
            new = refitted(new, each, adapt=True)
            if score(after := behind_filter(new)) > score(before) + HOPELESS:
                break
        if score.of_rival(after) < score.of_rival(before):
            return new
    return model


def _with_sources(model: Model, sources: Sources) -> Model:
    return replace(model, sources=without_unused(sources, keeps_first=model.guess is not None))


def _with_baseline(model: Model, samples: Samples) -> Model:
    """Draw the drift and the hum, for which the filter has stood in, as the background."""
    sources, usable = model.sources, model.noise.exact
    rest = replace(samples, values=samples.values - sources.light, known=usable)
    medians = first_background(rest, sources)
    residual = rest.values - medians.values
    sigma = sky_noise(samples, residual, usable, sources.pulse.width)
    return replace(model, background=fit_background(medians, residual, sigma, usable, sources))
