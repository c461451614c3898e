"""A first guess: round Gaussians, of the width at which the most blobs stand out."""

import math
from typing import NamedTuple

import numpy as np

from pulsebook._common.checks import Floats, Ints
from pulsebook._common.neighbours import largest_nearby, median_of_three
from pulsebook._fit.background import Background
from pulsebook._fit.hum import fit_hum
from pulsebook._fit.noise import hot_pixels, sky_noise
from pulsebook._fit.pulse import flank_width, gaussian_pulse
from pulsebook._fit.robust import (
    blurred,
    is_on_ridge,
    mesh_median,
    n_averaged,
    quiet_spread,
    spread,
)
from pulsebook._fit.samples import Samples
from pulsebook._fit.sources import Sources
from pulsebook._fit.tuning import tuning

# The narrowest σ that is tried, and the one that is assumed if nothing stands out.
_NARROWEST, _USUAL = 0.6, 1.2
# A blob needs this S/N to vote. Its vote is the logarithm of its S/N over that.
_CLEAR = 4.0
# What stays high for this many widths to both sides is a part of a trail, and no blob.
_TRAIL = 5
# In a recording, no blob counts as clearer than this. Otherwise a few tall beats would outvote
# the many.
_CLEAREST = 100


class _Blobs(NamedTuple):
    """The clear peaks of one sign at one width, the clearest first."""

    width: float
    places: Ints
    heights: Floats
    votes: float


def first_background(samples: Samples, sources: Sources) -> Background:
    """Medians over boxes far wider than the pulse, and any hum."""
    side = sources.pulse.tuning.first_box * sources.pulse.width
    smooth = mesh_median(samples.values, samples.live, side, filtered=samples.values.ndim > 1)
    return Background(smooth, first_hum(samples, sources.centers), (None,) * smooth.ndim)


def first_hum(samples: Samples, events: Floats) -> Floats:
    rest = samples.live * (samples.values - mesh_median(samples.values, samples.live, 300))
    # Clipping keeps a regular train of sources, not yet fitted, from passing for hum.
    limit = 2 * spread(rest[samples.live])
    return fit_hum(np.clip(rest, -limit, limit), events)[0]


def first_sources(
    samples: Samples, widest: float, most_radius: int, least: float = _CLEAR
) -> Sources:
    """Choose the σ with the most votes, up to `widest`, and put a source on its strong blobs."""
    ndim, live = samples.values.ndim, samples.live
    values = samples.values - first_hum(samples, np.empty((0, ndim)))
    likely = min(max(samples.shape) / 20, 64) if ndim == 1 else min(max(samples.shape) / 12, 10)
    octaves = math.log2(max(min(widest, likely) / _NARROWEST, 1))
    widths = _NARROWEST * 2 ** np.arange(0, octaves + 0.5, 0.5)

    if samples.is_few_photons:  # at the narrowest width, each clump of photons is a blob
        widths = widths[min(1, len(widths) - 1) :]

    least_noise = 0.0
    if ndim == 1:
        swings = np.abs(values - mesh_median(values, live, 16 * widths[-1]))
        least_noise = np.quantile(swings[live], 0.998) / _CLEAREST
    elif np.median(samples.values) > samples.values.min() + samples.step:  # not single photons
        light = values - mesh_median(values, live, 16)
        is_hot = hot_pixels(light, sky_noise(samples, light, live, 2), 0.7)
        values = np.where(is_hot, median_of_three(values), values)

    found = [
        blobs for width in widths for blobs in _blobs(samples, values, width, least_noise, least)
    ]
    width, places, heights, votes = max(found, key=lambda blobs: blobs.votes)
    if not votes:
        width = min(_USUAL, widths[-1])
    else:
        is_strong = heights / np.median(heights[:12]) > 0.5
        places, heights = places[is_strong], heights[is_strong]
    if votes and ndim == 1:
        width = _stacked_width(np.sign(heights[0]) * values, places[:30], width)
    pulse = gaussian_pulse(min(width, max(widest, _NARROWEST)), ndim, most_radius)
    return Sources.points(samples.shape, samples.periodic, pulse, places.astype(float), heights)


def _blobs(
    samples: Samples, values: Floats, width: float, least_noise: float, least: float
) -> list[_Blobs]:
    """Those that point up, and those that point down."""
    ndim, live, errors = values.ndim, samples.live, samples.relative_errors
    light = live * (values - mesh_median(values, live, tuning(ndim).blob_box * max(width, 0.8)))
    scores = blurred(light / errors, width)
    scores -= np.median(scores[live])
    of_rounding = samples.noise_floor(width) / math.sqrt(n_averaged(width, ndim))
    sigma = spread(scores[live]) if ndim > 1 else quiet_spread(scores[live])
    noise = max(sigma, of_rounding, least_noise)
    snr = np.abs(scores) / noise
    reach = max(10 * width, 20) if ndim == 1 else 3 * width  # it spans any side lobes
    tallest = largest_nearby(snr, (2 * math.ceil(reach) + 1,) * ndim, samples.periodic)
    places = np.argwhere((snr > least) & (snr == tallest))
    places = places[np.argsort(-snr[*places.T])]
    places = places[~is_on_ridge(scores, places, _TRAIL * width)]
    is_cut_off = samples.saturated[*places.T]
    if np.count_nonzero(~is_cut_off) > 2:  # a saturated star is wider than the pulse
        places = places[~is_cut_off]
    heights = 2 ** (ndim / 2) * (scores * errors)[*places.T]

    # In a close vote, a star wins over a hole.
    bias_down = 1 if ndim == 1 else 0.7
    found = []
    for is_chosen, bias in (heights > 0, 1), (heights < 0, bias_down):
        votes = np.log(snr[*places[is_chosen].T] / _CLEAR)[: tuning(ndim).voters]
        found.append(_Blobs(width, places[is_chosen], heights[is_chosen], bias * votes.sum()))
    if ndim > 1 and width < 1:
        # No star is a hole of one pixel. Such holes are bad pixels, and as many peaks are too.
        up, down = found
        return [up._replace(votes=max(up.votes - down.votes / bias_down, 0))]
    return found


def _stacked_width(values: Floats, places: Ints, rough: float) -> float:
    """The width of the median of the events at these places."""
    reach = round(max(20 * rough, 100))
    stamps = values.take(places + np.arange(-reach, reach + 1), mode="clip")
    stack = np.median(stamps - np.median(stamps, axis=1, keepdims=True), axis=0)
    return flank_width(stack, reach) if stack[reach] > 0 else rough
