"""Fit one part of the model again, and hold the rest still."""

from dataclasses import replace

import numpy as np

from pulsebook._fit.background import fit_background
from pulsebook._fit.images.learn import fit_pulse
from pulsebook._fit.images.noise import fit_noise
from pulsebook._fit.judge import goodness_of_fit
from pulsebook._fit.model import Model
from pulsebook._fit.samples import Samples
from pulsebook._fit.solve import fit_sources

# Saturated sources shape the pulse only if no other source has this S/N.
_CLEAR = 10.0


def adapted(model: Model, samples: Samples) -> Model:
    """Fit all parts in turn, with the same sources: for a first guess, or for another frame.

    Nothing is chosen by a score here, as a choice that flips between frames would add noise.
    """
    model = with_new_background(with_new_noise(model, samples), samples)
    light = samples.values - model.background.values
    sources = fit_sources(model.sources, light, model.noise, n_steps=3)
    return with_new_pulse(replace(model, sources=sources, rounds=model.rounds + 1), samples)


def with_new_noise(model: Model, samples: Samples) -> Model:
    noise = fit_noise(samples, model.residual(samples), model.sources, model.is_coloured)
    return replace(model, noise=noise)


def with_new_background(model: Model, samples: Samples) -> Model:
    noise, residual = model.noise, model.residual(samples)
    background = fit_background(model.background, residual, noise.sky, noise.usable, model.sources)
    return replace(model, background=background)


def with_new_pulse(model: Model, samples: Samples) -> Model:
    """The pulse is learnt from the points. If none is clear, this is the same model."""
    sources, cores, noise = model.sources, model.sources.cores, model.noise
    residual = model.residual(samples)
    of_unit = np.linalg.norm(cores.stamps * cores.cut(noise.usable / noise.sky), axis=1)
    snr = np.abs(sources.amplitudes) * of_unit / noise.scatter * ~sources.is_extended
    # A saturated star shows the wings well, but it may have bled, or be wider on a plate.
    is_whole = ~sources.has_top_on(samples.saturated)
    if np.any(snr[is_whole] > _CLEAR):
        snr *= is_whole
    _, misfits = goodness_of_fit(sources, residual, noise)
    learnt = fit_pulse(model, residual, snr, misfits)
    return model if learnt is sources else replace(model, sources=learnt)
