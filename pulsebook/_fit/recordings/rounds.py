"""One round of the search in a recording, and rounds until a model has settled.

A round changes the sources where the score agrees, fits the pulses and the sources together, and
then measures the noise again. In the first few, the *plain* rounds, all that is left counts as
noise. So the largest events are explained first, and the pulse is learnt before any is split.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pulsebook._fit.model import Model
from pulsebook._fit.recordings.kinds import folded, without_unused
from pulsebook._fit.recordings.learn import refitted
from pulsebook._fit.recordings.moves import grown, pruned
from pulsebook._fit.recordings.noise import PLAIN_ROUNDS, behind_filter, fit_noise, is_plain
from pulsebook._fit.recordings.score import scored, total
from pulsebook._fit.samples import Request, Samples
from pulsebook._fit.score import Score
from pulsebook._fit.search import HOPELESS, LEAST_GAIN, MOST_ROUNDS, PER_SOURCE

# The pulses get a further step, up to so many, if the last has lowered the score to this share.
# The last plain round is then repeated too. Less is quicker, and takes more misfits for variation.
_MOST_STEPS, _STEEP = 3, 0.75
# A round must also gain this much for each sample. Less goes on to draw details that no list shows.
_PER_SAMPLE = 0.005
# Each round learns its pulses anew, so the total of a better model may be higher by this share of
# their price.
_JITTER = 0.4


class Outcome(NamedTuple):
    """A model and its `total`. If it `has_settled`, a further round would gain little."""

    model: Model
    total: float = np.inf
    has_settled: bool = False


def settled(best: Outcome, samples: Samples, request: Request, most: int = MOST_ROUNDS) -> Outcome:
    """Go on from an outcome for at most so many rounds that are not plain. Return the best."""
    model = best.model
    for _ in range(0 if best.has_settled else most):
        model = one_round(model, samples, request)
        while is_plain(model):
            model = one_round(model, samples, request)
        latest = Outcome(model, total(model, samples, request))
        gain = best.total - latest.total
        jitter = LEAST_GAIN + _JITTER * sum(pulse.price for pulse in model.sources.pulses)
        best = latest if gain > -jitter else best
        if gain < LEAST_GAIN + PER_SOURCE * len(model.sources) + _PER_SAMPLE * samples.values.size:
            return best._replace(has_settled=True)
    return best


def one_round(model: Model, samples: Samples, request: Request, with_moves: bool = True) -> Model:
    """Lower the score under the model's noise, and then measure the noise again."""
    is_given = model.guess is not None
    model = replace(model, sources=model.sources.unwrapped(among=model.sources))
    white, score = scored(model, samples, request)
    at_first = score(white)
    # A first guess is fitted before any move, and gets no extents until its pulse is good.
    # Otherwise those would make up for its flaws.
    if with_moves and (model.rounds or not len(model.sources)):
        may_extend = not is_plain(model) or (is_given and model.rounds > 0)
        white = pruned(white, score, may_extend)
        white = grown(white, score, request.most_fitted, may_extend)
        sources = white.sources.with_pulses(model.sources.pulses)
        model = replace(model, sources=without_unused(sources, keeps_first=is_given))
        white, score = scored(model, samples, request)

    after = score(white)
    for _ in range(_MOST_STEPS):
        model = refitted(model, score, request.adapt)
        before, after = after, score(behind_filter(model))
        if after > _STEEP * before:
            break
    if with_moves and request.adapt and not is_plain(model):
        model = _with_folded_pulse(model, score)
    goes_on = with_moves and model.rounds == PLAIN_ROUNDS - 1 and after < _STEEP * at_first
    model = replace(model, sources=model.sources.wrapped(), rounds=model.rounds + (not goes_on))
    return replace(model, noise=fit_noise(model, samples))


def _with_folded_pulse(model: Model, score: Score) -> Model:
    """Give the pulses light that has been drawn by sources, if the score agrees."""
    before = behind_filter(model)
    for sources in folded(model.sources):
        new = replace(model, sources=without_unused(sources, keeps_first=model.guess is not None))
        for each in score.unforgiving, score.unforgiving, score:  # or that light would be forgiven
            new = refitted(new, each, adapt=True)
            after = behind_filter(new)
            if score(after) > score(before) + HOPELESS:
                break
        if score.of_rival(after) < score.of_rival(before):
            return new
    return model
