"""One round of the search in a recording, and rounds until a model has settled.

A round changes the sources where the score agrees, fits the pulses and the sources together, and
then measures the noise again. In the first few, the *plain* rounds, all that is left counts as
noise. So the largest events are explained first, and the pulse is learnt before any is split.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from pulsebook._fit.model import Model
from pulsebook._fit.recordings.fold import folded
from pulsebook._fit.recordings.kinds import without_unused
from pulsebook._fit.recordings.learn import refitted
from pulsebook._fit.recordings.moves import grown, pruned
from pulsebook._fit.recordings.noise import behind_filter, fit_noise, is_plain
from pulsebook._fit.recordings.score import scored, total
from pulsebook._fit.samples import Request, Samples
from pulsebook._fit.score import Score
from pulsebook._fit.tuning import HOPELESS, LEAST_GAIN, MOST_ROUNDS, RECORDING

# The pulses get a further step, up to so many, if the last has lowered the score to this share.
# Less is quicker, and takes more misfits for variation.
_MOST_STEPS, _STEEP = 3, 0.75


class Outcome(NamedTuple):
    """A model and its `total`. If it `has_settled`, a further round would gain little."""

    model: Model
    total: float
    has_settled: bool = False


def tried(model: Model, samples: Samples, request: Request) -> Outcome:
    """The outcome of the next round that is not plain."""
    model = one_round(model, samples, request)
    while is_plain(model):
        model = one_round(model, samples, request)
    return Outcome(model, total(model, samples, request))


def settled(best: Outcome, samples: Samples, request: Request, goal: float = math.inf) -> Outcome:
    """Go on until a round gains little, or too little to reach the `goal` in the next."""
    for _ in range(0 if best.has_settled else MOST_ROUNDS):
        latest = tried(best.model, samples, request)
        gain = best.total - latest.total
        best = latest if gain > 0 else best
        least = LEAST_GAIN + RECORDING.per_source * len(latest.model.sources)
        if gain < max(least, best.total - goal):
            break
    return best._replace(has_settled=True)


def one_round(model: Model, samples: Samples, request: Request, with_moves: bool = True) -> Model:
    """Lower the score under the model's noise, and then measure the noise again."""
    is_given = model.guess is not None
    model = replace(model, sources=model.sources.unwrapped(among=model.sources))
    white, score = scored(model, samples, request)
    # A first guess is fitted before any move, and gets no extents until its pulse is good.
    # Otherwise those would make up for its flaws.
    if with_moves and (model.rounds or not len(model.sources)):
        may_extend = not is_plain(model) or (is_given and model.rounds > 0)
        white = pruned(white, score, may_extend)
        white = grown(white, score, request.most_fitted, may_extend)
        sources = white.sources.with_pulses(model.sources.pulses)
        model = replace(model, sources=without_unused(sources, request.n_given))
        white, score = scored(model, samples, request)

    after = score(white)
    for _ in range(_MOST_STEPS):
        model = refitted(model, score, request)
        before, after = after, score(behind_filter(model))
        if after > _STEEP * before:
            break
    if with_moves and request.adapt and not is_plain(model):
        model = _with_folded_pulse(model, score, request)
    model = replace(model, sources=model.sources.wrapped(), rounds=model.rounds + 1)
    return replace(model, noise=fit_noise(model, samples))


def _with_folded_pulse(model: Model, score: Score, request: Request) -> Model:
    """Give the pulses light that has been drawn by sources, if the score agrees."""
    before = behind_filter(model)
    for sources in folded(model.sources):
        new = replace(model, sources=without_unused(sources, request.n_given))
        for each in score.unforgiving, score.unforgiving, score:  # or that light would be forgiven
            new = refitted(new, each, request)
            after = behind_filter(new)
            if score(after) > score(before) + HOPELESS:
                break
        if score.of_rival(after) < score.of_rival(before):
            return new
    return model
