"""The objects of an image, with the test of their fit and their S/N."""

import numpy as np

from pulsebook._common.checks import Floats
from pulsebook._fit.correlation import scatter_by_size
from pulsebook._fit.images.objects import as_objects, object_numbers
from pulsebook._fit.judge import Objects, judge
from pulsebook._fit.noise import Noise
from pulsebook._fit.samples import Samples
from pulsebook._fit.sources import Sources

# Wide objects that are lower than this many σ may be the lumps of an uneven sky.
_FAINT = 12.0
# Under a wide object, the sky's level is unsure by this many σ, however large that object is.
_UNSURE_LEVEL = 0.15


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
