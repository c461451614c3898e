"""The objects of a model, with the test of their fit, and the light that is their own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pulsebook._common.checks import Bools, Floats, Ints
from pulsebook._fit.correlation import scatter_by_size
from pulsebook._fit.judge import Verdict, judge
from pulsebook._fit.moments import WIDEST, WIDEST_ODD, aperture_sums, own_moments
from pulsebook._fit.noise import Noise
from pulsebook._fit.objects import as_objects, is_glow, object_numbers
from pulsebook._fit.pulse import has_flux
from pulsebook._fit.samples import Samples
from pulsebook._fit.sources import Sources

# Wide objects that are lower than this many σ may be the lumps of an uneven sky.
_FAINT = 12.0
# Under a wide object, the sky's level is unsure by this many σ, however large that object is.
_UNSURE_LEVEL = 0.15
# A residual is shared among the sources under it, and a sky that counts as this many σ high.
# Less holds more of a galaxy's outskirts, and more noise.
_SKY_SHARE = 0.3
# On a plate, a saturated star ends at this share of the limit. Less holds more of its halo.
_CONTOUR = 0.1


class Objects(NamedTuple):
    """Things to list, as one source each, and the test of their fit.

    `pieces` are the sources that were fitted, and `numbers` the object that each belongs to.
    """

    sources: Sources
    verdict: Verdict
    pieces: Sources
    numbers: Ints

    def only(self, which: Bools) -> "Objects":
        stays, renumbered = which[self.numbers], (np.cumsum(which) - 1)[self.numbers]
        sources, verdict = self.sources.only(which), self.verdict.only(which)
        return Objects(sources, verdict, self.pieces.only(stays), renumbered[stays])

    @property
    def is_compound(self) -> Bools:
        """Whether each is more than one point."""
        counts = np.bincount(self.numbers, minlength=len(self.sources))
        return np.asarray(self.sources.is_extended | (counts > 1))


def find_objects(pieces: Sources, residual: Floats, samples: Samples, noise: Noise) -> Objects:
    """Test the fit, and join the pieces of each object."""
    verdict = judge(pieces, residual, noise)
    if not len(pieces):
        return Objects(pieces, verdict, pieces, np.arange(len(pieces)))
    light = pieces.light + residual * (noise.usable | samples.saturated)
    fits_poorly = verdict.is_odd | pieces.has_top_on(samples.saturated)
    numbers = object_numbers(pieces, light, fits_poorly, noise)
    sources, snr = pieces, np.sqrt(np.bincount(numbers, verdict.snr**2))
    if len(snr) < len(pieces):
        sources = as_objects(pieces, numbers)
        verdict = judge(sources, residual, noise)

    # Where faint, wide objects are everywhere, they are a nebula. A source must stand out from it.
    tallest = np.zeros(len(sources))
    np.maximum.at(tallest, numbers, pieces.heights / pieces.at_centers(noise.sky))
    is_lump, errors = sources.is_wide & (tallest < _FAINT), verdict.errors
    if is_lump.any():
        sky = (noise.exact * residual + pieces.only(is_lump[numbers]).light) / noise.sky
        scatter = np.maximum(scatter_by_size(sources, sky, noise.usable) / noise.scatter, 1)
        of_level = _UNSURE_LEVEL * snr / np.maximum(tallest, 0.01)
        scatter = np.hypot(scatter, is_lump * of_level)
        snr, errors = snr / scatter, errors * scatter[:, None]
    # A wide hole in a field of stars is a flaw of the background.
    snr *= ~sources.is_wide | (sources.amplitudes * np.sign(pieces.amplitudes).sum() >= 0)
    return Objects(sources, verdict._replace(snr=snr, errors=errors), pieces, numbers)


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
