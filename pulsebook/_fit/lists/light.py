"""The light that is an object's own, where the pulse alone does not measure it."""

from dataclasses import replace

import numpy as np

from pulsebook._common.checks import Bools, Floats
from pulsebook._fit.images import is_glow
from pulsebook._fit.judge import Objects
from pulsebook._fit.lists.moments import WIDEST, WIDEST_ODD, aperture_sums, own_moments
from pulsebook._fit.noise import Noise
from pulsebook._fit.pulse import has_flux
from pulsebook._fit.samples import Samples
from pulsebook._fit.sources import Sources

# A residual is shared among the sources under it, and a sky that counts as this many σ high.
# Less holds more of a galaxy's outskirts, and more noise.
_SKY_SHARE = 0.3
# On a plate, a saturated star ends at this share of the limit. Less holds more of its halo.
_CONTOUR = 0.1


def with_own_light(
    objects: Objects, residual: Floats, samples: Samples, noise: Noise, shows: Bools
) -> tuple[Sources, Floats, Floats]:
    """Give each star that `shows` but does not fit, and each galaxy, the sum of its own light.

    Also return the width of each object, and its sums in the plain apertures.
    """
    sources, pieces, is_compound = objects.sources, objects.pieces, objects.is_compound
    apertures = aperture_sums(sources, residual * samples.live, samples.saturated)
    residual = residual * (noise.usable | samples.saturated)
    widths = np.full(len(sources), np.nan)
    widths[shows] = own_moments(sources.only(shows), residual, WIDEST).widths

    is_whole = shows & ~sources.has_top_on(samples.saturated)
    is_odd = objects.verdict.is_odd & ~is_compound & is_whole
    odd = own_moments(sources.only(is_odd), residual, WIDEST_ODD)
    widths[is_odd] = odd.widths
    if residual.ndim == 1:
        return sources, widths, apertures

    widths[sources.is_extended] = np.hypot(sources.pulse.width, sources.blurs[sources.is_extended])
    for number in np.flatnonzero(is_compound):
        own = pieces.only(objects.numbers == number).light
        # This point has next to no light, but it gives the aperture its place and its sign.
        point = sources.like(sources.centers[[number]], 1e-100 * sources.amplitudes[[number]])
        apertures[number] = aperture_sums(point, own + residual, samples.saturated)[0]
    centers = sources.centers.copy()
    centers[is_odd] = odd.centers

    amplitudes = sources.amplitudes
    if has_flux(sources.pulse.centered):
        gains = _shares(objects, residual, noise, ~is_glow(pieces, sources, objects.numbers))
        amplitudes = amplitudes + gains * (is_odd | is_compound & is_whole)
        # Above a hard limit, a star is measured by its flanks. A soft limit bends those too, and
        # gives it a halo. So it gets what was recorded within a contour, as is usual for plates.
        if samples.limit.is_soft:
            light = pieces.light + residual
            is_within = light / np.median(light[samples.saturated]) > _CONTOUR
            recorded = _shares(objects, light * is_within, noise)
            amplitudes = np.where(shows & ~is_whole, recorded, amplitudes)
    return replace(sources, centers=centers, amplitudes=amplitudes), widths, apertures


def _shares(objects: Objects, light: Floats, noise: Noise, counts: Bools | bool = True) -> Floats:
    """The amplitudes that hold this light, if each sample is shared in proportion to the model.

    The share of a piece is left out unless it `counts`.
    """
    pieces, sources = objects.pieces, objects.sources
    sizes = np.abs(pieces.amplitudes)
    total = np.abs(replace(pieces, amplitudes=sizes).light) + _SKY_SHARE * noise.sky
    shares = counts * sizes * pieces.overlaps(light / total)
    units = sources.pulse.centered.sum() * sources.phase_factors
    return np.asarray(np.bincount(objects.numbers, shares, len(sources)) / units)
