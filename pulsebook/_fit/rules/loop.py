"""The loop for a recording: improve one part of the model at a time, and hold the rest still."""

from dataclasses import replace

from pulsebook._fit.background import fit_background
from pulsebook._fit.learn import fit_pulse
from pulsebook._fit.model import Model
from pulsebook._fit.noise import fit_noise
from pulsebook._fit.rules.detect import add_sources, matched_filters
from pulsebook._fit.rules.distinct import is_twin
from pulsebook._fit.rules.events import is_event
from pulsebook._fit.rules.lobes import on_best_lobes
from pulsebook._fit.rules.score import scores
from pulsebook._fit.rules.verdict import judged
from pulsebook._fit.samples import Request, Samples
from pulsebook._fit.score import FREEDOM_PENALTY
from pulsebook._fit.search import EARLY_ROUNDS
from pulsebook._fit.solve import fit_sources

# The loop ends after so many rounds without a better score, or so many in all. More take longer.
_PATIENCE, _MOST_ROUNDS = 2, 9
# Between rounds a source costs less than between starts, as it has passed the threshold already.
# More would lose stars just above that threshold.
_PER_NEW_SOURCE = 4.0


def finished(model: Model, samples: Samples, request: Request) -> Model:
    """Improve a first guess until its score stops falling, and return the best round."""
    for _ in range(EARLY_ROUNDS + 1):
        model = improve(model, samples, request)
    best = model
    while model.rounds < min(best.rounds + _PATIENCE, _MOST_ROUNDS):
        model = improve(model, samples, request)
        best_score, new_score = scores([best, model], samples, _PER_NEW_SOURCE)
        if new_score < best_score - FREEDOM_PENALTY:
            best = model
    return improve(best, samples, request, is_last=True)


def improve(model: Model, samples: Samples, request: Request, is_last: bool = False) -> Model:
    """One round: the noise, the background, new sources, all sources, their test, the pulse."""
    sources, residual = model.sources, model.residual(samples)
    threshold = min(request.min_snr, request.faintest)
    is_early = model.rounds < EARLY_ROUNDS and model.guess is None and len(sources) > 0

    noise = fit_noise(samples, residual, sources)
    background = fit_background(model.background, residual, noise.sky, noise.usable, sources)
    light = samples.values - background.values

    if not (is_early or is_last):
        matches = matched_filters(sources, light - sources.light, noise)
        sources = add_sources(sources, matches, threshold, request.most_fitted)
    if len(sources) and sources.pulse.rings:
        sources = on_best_lobes(sources, light, noise)
    sources = fit_sources(sources, light, noise, n_steps=3)
    if (twins := is_twin(sources, samples)).any():
        sources = fit_sources(sources.only(~twins), light, noise)

    residual = light - sources.light
    verdict = judged(sources, residual, noise)
    stays = verdict.snr > threshold
    if is_early:  # the pulse has no tail yet, so nothing fits
        stays[:] = True
    elif stays.any():
        stays &= is_event(sources, sources.light + residual * noise.exact, noise, verdict)
    if not stays.all():
        sources, verdict = fit_sources(sources.only(stays), light, noise), verdict.only(stays)

    model = Model(sources, background, noise, model.guess, model.rounds + 1)
    if request.adapt:
        sources = fit_pulse(model, light - sources.light, verdict.snr, verdict.misfit)
    return replace(model, sources=sources)
