"""The objects of a model, with the test of their fit, and the light that is their own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pulsebook._common.checks import Bools, Floats, Ints
from pulsebook._fit import rules
from pulsebook._fit.correlation import scatter_by_size
from pulsebook._fit.judge import Verdict, judge
from pulsebook._fit.moments import WIDEST, WIDEST_ODD, aperture_sums, own_moments
from pulsebook._fit.noise import Noise
from pulsebook._fit.objects import as_objects, is_wide, object_numbers
from pulsebook._fit.samples import Samples
from pulsebook._fit.sources import Sources

# Wide objects that are lower than this many σ may be the lumps of an uneven sky.
_FAINT = 12.0
# Under a wide object, the sky's level is unsure by this many σ, however large that object is.
_UNSURE_LEVEL = 0.15
# An object's light is summed where its model has this share of its peak. Less holds more of a
# galaxy's outskirts, and more noise.
_FOOTPRINT = 0.002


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
    verdict = (rules.judged if residual.ndim == 1 else judge)(pieces, residual, noise)
    if residual.ndim == 1 or not len(pieces):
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
    is_lump, errors = is_wide(sources) & (tallest < _FAINT), verdict.errors
    if is_lump.any():
        sky = (noise.exact * residual + pieces.only(is_lump[numbers]).light) / noise.sky
        scatter = np.maximum(scatter_by_size(sources, sky, noise.usable) / noise.scatter, 1)
        of_level = _UNSURE_LEVEL * snr / np.maximum(tallest, 0.01)
        scatter = np.hypot(scatter, is_lump * of_level)
        snr, errors = snr / scatter, errors * scatter[:, None]
    # A wide hole in a field of stars is a flaw of the background.
    snr *= ~is_wide(sources) | (sources.amplitudes * np.sign(pieces.amplitudes).sum() >= 0)
    return Objects(sources, verdict._replace(snr=snr, errors=errors), pieces, numbers)


def with_own_light(
    objects: Objects, residual: Floats, samples: Samples, noise: Noise, shows: Bools
) -> tuple[Sources, Floats, Floats]:
    """Give each star that `shows` but does not fit, and each galaxy, the sum of its own light.

    Also return the width of each object, and its sums in the plain apertures.
    """
    sources, is_compound = objects.sources, objects.is_compound
    apertures = aperture_sums(sources, residual * samples.live)
    residual = residual * (noise.usable | samples.saturated)
    widths = np.full(len(sources), np.nan)
    widths[shows] = own_moments(sources.only(shows), residual, WIDEST).widths

    # A saturated star is better measured by its flanks than by what is left of its light.
    is_whole = shows & ~sources.has_top_on(samples.saturated)
    is_odd = objects.verdict.is_odd & ~is_compound & is_whole
    odd = own_moments(sources.only(is_odd), residual, WIDEST_ODD)
    widths[is_odd] = odd.widths
    centers, amplitudes = sources.centers.copy(), sources.amplitudes.copy()
    if residual.ndim > 1:
        centers[is_odd] = odd.centers
        amplitudes[is_odd] *= np.maximum(odd.amplitudes / amplitudes[is_odd], 0.3)

    unit = sources.pulse.centered.sum() * sources.phase_factors
    is_plain_sky = np.abs(objects.pieces.only(~is_compound[objects.numbers]).light) < noise.sky
    for number in np.flatnonzero(is_compound):
        own, one = objects.pieces.only(objects.numbers == number).light, np.array([number])
        point = sources.like(sources.centers[one], 0 * amplitudes[one])
        apertures[number] = aperture_sums(point, own + residual)[0]
        if sources.is_extended[number]:
            widths[number] = np.hypot(sources.pulse.width, sources.blurs[number])
        if sources.is_extended[number] and is_whole[number] and unit[number] > 0:
            is_own = is_plain_sky & (np.abs(own) > _FOOTPRINT * np.abs(own).max())
            change = residual[is_own].sum() / unit[number] / amplitudes[number]
            amplitudes[number] *= 1 + np.clip(change, -0.3, 0.3)
    return replace(sources, centers=centers, amplitudes=amplitudes), widths, apertures
