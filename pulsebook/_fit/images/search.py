"""The search in an image: anything may propose a change, and only the score accepts it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pulsebook._fit.images.colour import with_coloured_noise
from pulsebook._fit.images.fold import folded
from pulsebook._fit.images.moves import add_sources, gather_pieces, revise_sources
from pulsebook._fit.images.objects import in_chains
from pulsebook._fit.images.parts import adapted, with_new_background, with_new_noise, with_new_pulse
from pulsebook._fit.images.starts import other_starts
from pulsebook._fit.model import Model
from pulsebook._fit.samples import Request, Samples
from pulsebook._fit.score import Score
from pulsebook._fit.solve import joint_step
from pulsebook._fit.tuning import HOPELESS, IMAGE, LEAST_GAIN, MOST_ROUNDS

# A first guess of the pulse is fitted to its sources so many times, before any move is tried.
# Otherwise extents and companions would make up for its flaws.
EARLY_ROUNDS = 2
# It gets up to as many again, until it changes by less than this share.
_STEADY = 0.05
# Where the samples change from round to round, the search never settles. The large moves are then
# tried after every so many rounds, as they take about as long as two.
_ROUNDS_TO_SIMPLIFY = 5
# A chain of points is drawn again in so many rounds.
_TRIES = 2
# A background with knots this many times as far apart is tried, with at most so many steps.
_COARSER, _MOST_STEPS = 4, 6


def fit(first: Model, samples: Samples, request: Request) -> Model:
    """Run each start to its end, and return the model with the best score."""
    models = [search(first, samples, request)]
    others = other_starts(models[0], samples, request)
    models += [search(other, samples, request) for other in others]
    return best_of(models, samples, request)


def improve(model: Model, samples: Samples, request: Request, is_last: bool) -> Model:
    """One round, on samples that have changed since the last."""
    if _is_first_guess(model):
        return adapted(model, samples)
    model, score = one_round(model, samples, request, with_moves=not is_last)
    if not (is_last or model.rounds % _ROUNDS_TO_SIMPLIFY):
        model = simplified(model, score, request)
    return replace(model, sources=model.sources.wrapped())


def search(model: Model, samples: Samples, request: Request) -> Model:
    """Improve a first guess until no move helps: in white noise, and then perhaps in coloured."""
    for number in range(2 * EARLY_ROUNDS if _is_first_guess(model) else 0):
        before, model = model.sources.pulse, replace(adapted(model, samples), rounds=EARLY_ROUNDS)
        if number and model.sources.pulse.distance(before) < _STEADY:
            break
    model = _settled(model, samples, request)
    rival = with_coloured_noise(model, Score.of(model, samples, request))
    model = model if rival is None else _settled(rival, samples, request)
    return replace(model, sources=model.sources.wrapped())


def _is_first_guess(model: Model) -> bool:
    return model.rounds < EARLY_ROUNDS and model.guess is None and len(model.sources) > 0


def _settled(model: Model, samples: Samples, request: Request) -> Model:
    recent = list[Model]()
    for _ in range(MOST_ROUNDS):
        recent = [*recent[-2:], model]
        model, score = one_round(model, samples, request)
        # Each round has its own noise, so rounds can undo each other. That is no gain.
        gain = min(map(score, recent)) - score(model)
        least = IMAGE.per_source * len(model.sources)
        if len(recent) > 1 and gain < LEAST_GAIN + least:
            before, model = model, simplified(model, score, request)
            if score.of_rival(before) - score.of_rival(model) <= least:
                break
    return model


def one_round(
    model: Model, samples: Samples, request: Request, with_moves: bool = True
) -> tuple[Model, Score]:
    """Measure the noise, and then lower the score under it. Also return that score."""
    # The stamps that are drawn in a round are large. On a copy, they are freed when it ends.
    model = replace(model, sources=model.sources.unwrapped(among=model.sources))
    model = with_new_noise(model, samples)
    score = Score.of(model, samples, request)

    model = min(model, with_new_background(model, samples), key=score)
    if with_moves and model.rounds != EARLY_ROUNDS:  # at first, a misfit is a missing neighbour
        model = revise_sources(model, score, request.most_fitted)
    if with_moves:
        model = add_sources(model, score, request.most_fitted)
    learnt = _refitted(with_new_pulse(model, samples) if request.adapt else model, score)
    model = learnt if score(learnt) <= score(model) else _refitted(model, score)
    return replace(model, rounds=model.rounds + 1), score


def simplified(model: Model, score: Score, request: Request) -> Model:
    """Try the large moves, which small steps cannot make. If none helps, this is the same model."""
    model = gather_pieces(model, score)
    for move in _with_lines, _with_coarser_sky, _with_folded_pulse:
        model = move(model, score, request)
    return model


def _with_lines(model: Model, score: Score, request: Request) -> Model:
    """Draw a chain of points again, now that the rest is fitted. It may become one line."""
    is_link = in_chains(model.sources, score.samples.values - model.background.values)
    if not is_link.any():
        return model
    new = replace(model, sources=model.sources.only(~is_link))
    for _ in range(_TRIES):  # the lines that there are may close the gaps
        new = _refitted(new, score)
    for _ in range(_TRIES):
        new = _refitted(add_sources(new, score, request.most_fitted), score)
        new = _refitted(revise_sources(new, score, request.most_fitted), score)
    return min(model, new, key=score)


def _with_folded_pulse(model: Model, score: Score, request: Request) -> Model:
    """Make the companions that recur a part of the pulse, if there are any and the score agrees."""
    if not request.adapt or model.guess is not None:
        return model
    sources = folded(model.sources, model.residual(score.samples), score.samples.saturated)
    if sources is None:
        return model
    new = _refitted(replace(model, sources=sources), score)
    if score(new) > score(model) + HOPELESS:
        return model
    for _ in range(EARLY_ROUNDS):
        new = _refitted(with_new_pulse(new, score.samples), score)
    return min(model, new, key=score.of_rival)


def _with_coarser_sky(model: Model, score: Score, request: Request) -> Model:
    """A fine spline takes up a part of a galaxy. Give that light back, if the score agrees."""
    new = replace(model, background=model.background.coarser(_COARSER))
    if new.background.freedom == model.background.freedom or not model.sources.is_extended.any():
        return model
    for step in range(_MOST_STEPS):
        before = score(new)
        if step == 1:  # the galaxy may need wider outskirts now
            new = revise_sources(new, score, request.most_fitted)
        new = _refitted(new, score)
        gain, behind = before - score(new), score(new) - score(model)
        if gain < max(behind, 1) or behind > HOPELESS:  # it has settled, or cannot catch up
            break
    return min(model, new, key=score)


def _refitted(model: Model, score: Score) -> Model:
    """One Gauss-Newton step for all sources and the background. If it overshoots, shorten it."""
    if not len(model.sources):
        return model
    residual, sky = model.residual(score.samples), model.background
    steps, of_sky = joint_step(model.sources, residual, score.forgiving(residual), sky)
    for share in 1, 0.3:
        background = sky._replace(smooth=sky.smooth + share * of_sky)
        new = replace(model, sources=model.sources.stepped(share * steps), background=background)
        if score(new) < score(model):
            return new
    return model


def best_of(models: Sequence[Model], samples: Samples, request: Request) -> Model:
    """The model with the least score, when all are judged under one noise.

    That is the least that any of them has measured, so a poor fit cannot excuse itself as noise.
    """
    own = [Score.of(model, samples, request) for model in models]
    variance = np.min([score.noise.variance for score in own], axis=0)
    usable = np.any([score.noise.exact for score in own], axis=0)
    sharpest = min(own, key=lambda score: score.pulse.lobe_width)
    common = replace(sharpest, noise=replace(sharpest.noise, variance=variance, usable=usable))
    return min(models, key=common.of_rival)
