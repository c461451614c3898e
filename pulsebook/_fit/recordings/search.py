"""The search in a recording: race some starts, let the best settle, and try further pulses."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pulsebook._common.checks import Floats
from pulsebook._fit.background import fit_background
from pulsebook._fit.blobs import first_background
from pulsebook._fit.model import Model
from pulsebook._fit.noise import sky_noise
from pulsebook._fit.pulse import gaussian_pulse
from pulsebook._fit.recordings.kinds import FEW, with_further_pulse
from pulsebook._fit.recordings.learn import n_strong
from pulsebook._fit.recordings.noise import PLAIN_ROUNDS, fit_noise
from pulsebook._fit.recordings.rounds import Outcome, one_round, settled
from pulsebook._fit.recordings.splines import faded
from pulsebook._fit.recordings.starts import from_rhythm, from_stack, from_step
from pulsebook._fit.robust import blurred
from pulsebook._fit.samples import Request, Samples

# More pulses than this are seldom true. Each, and each start, gets so many rounds to prove itself.
_MOST_PULSES, _TRIAL_ROUNDS = 3, 2
# No further start is tried once the swings of the residual hold less than this share of the
# sources' variance, and less than this share of the sources touch another. Less is slower.
_LITTLE, _TOUCHING = 0.5, 0.3
# A start from the rhythm is tried if the number of beats and that of sources differ by this share.
_OUT_OF_STEP = 0.1
# Between starts, the swings of the residual have this weight too. The filter predicts slow waves,
# and so makes light of them. More prefers a start that draws a drifting baseline.
_UNFILTERED = 0.1


def fit(first: Model, samples: Samples, request: Request) -> Model:
    """The best model that is found from this first guess, or from any other start."""
    best = settled(_raced(first, samples, request), samples, request)
    for start in _with_the_beat(best.model, samples, request):
        best = _better([best, settled(Outcome(start), samples, request)], samples)

    for n_pulses in range(1, _MOST_PULSES):
        rivals = map(Outcome, _with_further_pulse(best.model, samples, request))
        outcomes = [settled(rival, samples, request, _TRIAL_ROUNDS) for rival in rivals]
        best = settled(min([best, *outcomes], key=lambda each: each.total), samples, request)
        if len(best.model.sources.pulses) <= n_pulses:
            break
    return _with_baseline(best.model, samples)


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


def _raced(first: Model, samples: Samples, request: Request) -> Outcome:
    """Take one start after another through the plain rounds, until one leaves little to explain."""
    outcomes = list[Outcome]()

    def starts() -> Iterator[Model]:
        # Coloured noise and white are rivals: a crowd may pass for noise, and drift for pulses.
        coloured = replace(first, is_coloured=True)
        if len((noise := fit_noise(coloured, samples)).filter) > 1:
            yield replace(coloured, noise=noise)
        yield first
        for start in from_stack(samples, _better(outcomes, samples).model):
            yield replace(start, is_coloured=True)
        if first.guess is None:
            yield from from_step(samples)
        # The pulse of a few sources may have learnt one that was overlooked. A Gaussian cannot.
        if 0 < len(first.sources) <= FEW:
            learnt = _better(outcomes, samples).model.sources.pulse
            plain = first.sources.with_pulses(
                [faded(gaussian_pulse(learnt.width, 1, learnt.most_radius))]
            )
            start = replace(first, sources=plain, rounds=1)
            yield one_round(start, samples, replace(request, adapt=False))

    for start in starts():
        outcomes.append(settled(Outcome(start), samples, request, _TRIAL_ROUNDS))
        if _leaves_little(outcomes[-1].model, samples):
            break
    return _better(outcomes, samples)


def _leaves_little(model: Model, samples: Samples) -> bool:
    sources = model.sources
    if len(sources) <= FEW or sources.pulse.rings:  # a wrong pulse can then fit well
        return False
    excess = np.mean(_swings(model, samples) ** 2) - np.mean(model.noise.sky**2)
    touching = np.unique(sources.pairs(sources.core_radius, sources.heights)[0])
    return bool(excess < _LITTLE * sources.light.var() and len(touching) < _TOUCHING * len(sources))


def _better(outcomes: list[Outcome], samples: Samples) -> Outcome:
    def cost(outcome: Outcome) -> float:
        swings = np.abs(_swings(outcome.model, samples))
        misfit = 2 * len(swings) * np.log(swings.mean() + samples.least_noise)
        return float(outcome.total + _UNFILTERED * misfit)

    return min(outcomes, key=cost)


def _swings(model: Model, samples: Samples) -> Floats:
    """The residual before the filter, without its slowest drift."""
    residual = model.residual(samples)[samples.live]
    return residual - blurred(residual, len(residual) / 24)


def _with_the_beat(rival: Model, samples: Samples, request: Request) -> Iterator[Model]:
    """Its sources stay as they are until the pulse is learnt, as one Gaussian draws no beat."""
    for model in from_rhythm(samples, rival):
        if abs(n_strong(rival.sources) / len(model.sources) - 1) > _OUT_OF_STEP:
            new = replace(model, rounds=PLAIN_ROUNDS)
            for _ in range(_TRIAL_ROUNDS + 1):
                new = one_round(new, samples, request, with_moves=False)
            yield new


def _with_further_pulse(model: Model, samples: Samples, request: Request) -> Iterator[Model]:
    """The filter could take up the new events, so their pulse is first learnt without it."""
    for sources in with_further_pulse(model, samples, request):
        new = replace(model, sources=sources, rounds=PLAIN_ROUNDS - 1, is_coloured=False)
        new = replace(new, noise=fit_noise(new, samples))
        yield one_round(new, samples, replace(request, adapt=False), with_moves=False)


def _with_baseline(model: Model, samples: Samples) -> Model:
    """Draw the drift and the hum, for which the filter has stood in, as the background."""
    sources, usable = model.sources, model.noise.exact
    rest = replace(samples, values=samples.values - sources.light, known=usable)
    medians = first_background(rest, sources)
    residual = rest.values - medians.values
    sigma = sky_noise(samples, residual, usable, sources.pulse.width)
    return replace(model, background=fit_background(medians, residual, sigma, usable, sources))
