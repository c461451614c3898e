"""The first guesses of an image, other than blobs. The score chooses among their outcomes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from pulsebook._common.checks import Floats
from pulsebook._fit.background import fit_background
from pulsebook._fit.blobs import first_background
from pulsebook._fit.images.noise import fit_noise
from pulsebook._fit.judge import judge
from pulsebook._fit.model import Model
from pulsebook._fit.noise import Noise
from pulsebook._fit.pulse import Pulse, gaussian_pulse
from pulsebook._fit.samples import Request, Samples
from pulsebook._fit.sources import Sources
from pulsebook._fit.stack import stacked_sources

# A start is left out if it is this much wider than a pulse that so many sources of this S/N fit.
_WIDER, _SEVERAL, _CLEAR = 1.3, 3, 10
# A start with a narrower pulse is tried if a quarter of the sources rise above their fit by
# this share of it.
_SHARPER = 0.2
# A member of a double star has at least this share of the highest source's height.
_STRONG = 0.2
# A saturated top is a star's if it has this radius in samples. A narrower one may be a defect.
_WIDE_TOP = 2


def other_starts(rival: Model, samples: Samples, request: Request) -> Iterator[Model]:
    """The starts that may explain the samples better than the blobs of `rival` have done."""
    if len(missed := _on_bare_tops(rival, samples)):
        yield started(rival.sources.plus(missed), samples, rival.guess)
    if rival.guess is not None:
        return
    found, pulse, noise = rival.sources, rival.sources.pulse, rival.noise
    residual = rival.residual(samples)
    verdict = judge(found, residual, noise)
    snr = verdict.snr
    if snr.max(initial=0) < _CLEAR:
        return  # a pulse of a free shape could be learnt from noise
    is_alone = ~np.isin(np.arange(len(found)), found.pairs(2 * pulse.core_radius, snr))
    n_fitting = np.count_nonzero(is_alone & ~verdict.is_odd & ~found.is_extended & (snr > _CLEAR))
    is_shared = n_fitting >= _SEVERAL and not pulse.rings  # the width of one lobe says little

    light = samples.values - first_background(samples, found).values
    light *= noise.exact | samples.saturated
    starts = [stacked_sources(samples, light, pulse)]
    # One event shows nothing about the pulse, unless it is all that there is.
    starts = [each for each in starts if each and (len(each) > 1 or _is_all(each, found))]
    starts.append(_sharper_sources(found, residual * samples.live, noise, snr))
    for sources in filter(None, starts):
        # Galaxies are wider than the pulse. They may score better, as they hold
        # more light; but users want the narrowest shape that several sources share.
        if not (is_shared and sources.pulse.lobe_width > _WIDER * pulse.lobe_width):
            yield started(sources, samples)


def _is_all(event: Sources, found: Sources) -> bool:
    """Whether nearly all points that were found lie on this one source, and are no double star.

    A pulse with two peaks would fit a double star as well, but it is far less likely.
    """
    distances = np.linalg.norm(found.centers - event.centers, axis=1)
    is_near = distances <= max(event.pulse.core_radius, found.pulse.radius)
    is_strong = is_near & (found.heights > _STRONG * found.heights.max())
    is_double = np.count_nonzero(is_strong) == 2 and not found.is_extended[is_strong].any()
    return bool(np.count_nonzero(~is_near & ~found.is_extended) < _SEVERAL and not is_double)


def _sharper_sources(found: Sources, residual: Floats, noise: Noise, snr: Floats) -> Sources | None:
    """If many sources are sharper than the pulse, they may be the stars among galaxies."""
    clear = found.only((snr > _CLEAR / 2) & found.is_inside & ~found.is_extended)
    excess = clear.at_centers(residual) * np.sign(clear.amplitudes)
    is_sharper = excess > np.maximum(_SHARPER * clear.heights, 3 * clear.at_centers(noise.sky))
    if np.count_nonzero(is_sharper) < max(2, len(clear) / 4):
        return None
    # A Gaussian of σ = s rises above the best fit of σ = w by (w² − s²) / 2s² of that fit.
    width = found.pulse.width / np.sqrt(1 + 2 * np.median((excess / clear.heights)[is_sharper]))
    pulse = gaussian_pulse(width, residual.ndim, found.pulse.most_radius)
    return replace(clear.only(is_sharper), pulse=pulse)


def _on_bare_tops(model: Model, samples: Samples) -> Sources:
    """A point in the middle of each wide saturated top that has no source.

    No move can add so bright a star, as the noise does not yet allow for the errors of its wings.
    """
    sources = model.sources
    if not samples.saturated.any():
        return sources.only(np.arange(0))
    depths = ndimage.distance_transform_edt(samples.saturated)
    bare = np.setdiff1d(samples.tops[depths >= _WIDE_TOP], sources.at_centers(samples.tops))
    middles = np.array(ndimage.maximum_position(depths, samples.tops, bare), np.intp)
    middles = middles.reshape(len(bare), depths.ndim)
    return sources.like(middles, 2 * model.residual(samples)[*middles.T])


def started(sources: Sources, samples: Samples, guess: Pulse | None = None) -> Model:
    """A model with these sources."""
    background = first_background(samples, sources)
    residual = samples.values - background.values - sources.light
    noise = fit_noise(samples, residual, sources)
    # The score has a price for a spline, but none for medians.
    background = fit_background(background, residual, noise.sky, noise.usable, sources)
    return Model(sources, background, noise, guess)
