"""Which sources of a recording are events of their own.

An event of another shape, such as an ectopic beat, has several lobes, and a wandering baseline has
many small kinks. Pulses fit all of these a little. So a source stays for one of two reasons:
it fits the pulse, or it is large and the clearest of its time.
"""

import numpy as np
from scipy import ndimage

from pulsebook._common.checks import Bools, Floats
from pulsebook._fit.judge import MOST_MISFIT, MOST_SPIKE_MISFIT, Verdict
from pulsebook._fit.noise import Noise
from pulsebook._fit.robust import along, blurred, spread
from pulsebook._fit.rules.distinct import is_in_halo, peaks
from pulsebook._fit.sources import Sources

# An event is large if it has this share of the typical height.
_LARGE = 0.4
# Sources within this many widths may be the lobes of one event.
_LOBES = 12
# An event lasts at most this many widths, and at most this share of the usual interval.
_LONGEST, _OF_INTERVAL = 40, 0.45
# A recording is at rest if it stays below this share of an event's height for so many widths.
_QUIET, _REST = 0.12, 14


def is_event(sources: Sources, light: Floats, noise: Noise, verdict: Verdict) -> Bools:
    """Whether each source deserves to be listed."""
    sizes, shown = np.abs(sources.amplitudes), _shown_heights(sources, light)
    # One that does not show in the recording itself only cancels the tail of another's model.
    is_shown = shown > sizes / 2
    is_large = np.minimum(sizes, shown) > least_height(sources)
    fits = is_shown & _fits(sources, light, noise, verdict, is_large)
    return fits | _is_clearest(sources, light, is_shown & is_large, fits)


def _shown_heights(sources: Sources, light: Floats) -> Floats:
    """How far the recording stands out at each source: from zero, or from its surroundings."""
    signs, width = np.sign(sources.amplitudes), sources.pulse.width
    top = signs * sources.at_centers(blurred(light, width / 2))
    around = signs * sources.at_centers(blurred(light, 3 * width))
    return np.asarray(np.maximum(top, 1.5 * (top - around)))


def _fits(
    sources: Sources, light: Floats, noise: Noise, verdict: Verdict, is_large: Bools
) -> Bools:
    """Whether each source has the pulse's shape, and is no part of a neighbour."""
    sizes, signs = np.abs(sources.amplitudes), np.sign(sources.amplitudes)
    fits = is_large & (verdict.misfit < MOST_SPIKE_MISFIT)
    leaves_noise = np.zeros(len(sources), dtype=bool)
    if not noise.wanders:  # otherwise a small kink of the baseline would pass these tests
        leaves_noise = verdict.chi2 < 2
        fits |= leaves_noise | (verdict.misfit < MOST_MISFIT)

    weaker, stronger = sources.pairs(_LOBES * sources.pulse.width, sizes)
    is_lobe = (signs[weaker] != signs[stronger]) | ~fits[stronger]
    gaps = np.abs(sources.centers[weaker] - sources.centers[stronger])[:, 0]
    is_exact = leaves_noise | (verdict.misfit < MOST_MISFIT / 2)
    is_apart = is_exact[weaker] & is_exact[stronger] & (gaps > 4 * sources.pulse.width)
    fits[weaker[is_lobe & ~is_apart]] = False

    is_peak, group_sizes = peaks(sources, light, noise)
    is_close_pair = leaves_noise & (group_sizes <= 2)
    return fits & (is_peak | is_close_pair) & ~is_in_halo(sources)


def _is_clearest(sources: Sources, light: Floats, is_candidate: Bools, fits: Bools) -> Bools:
    """Of the candidates within one event's time, keep one that fits, or else the tallest."""
    sizes, width = np.abs(sources.amplitudes), sources.pulse.width
    rank = is_candidate * (sizes + sizes.max() * fits)
    weaker, stronger = sources.pairs(duration(sources.only(is_candidate & fits)), rank)
    # Two are apart, however near, if the recording comes to rest between them.
    activity = ndimage.maximum_filter1d(np.abs(blurred(light, width)), round(_REST * width))
    quietest = along(activity, sources.centers[weaker], sources.centers[stronger]).min(axis=0)
    outdone = weaker[quietest > _QUIET * sizes[weaker]]
    return is_candidate & ~np.isin(np.arange(len(sources)), outdone)


def least_height(events: Sources) -> float:
    """The height that makes an event large. It is lower if the events differ much in height."""
    sizes = np.abs(events.amplitudes)
    if not sizes.any():
        return 0.0
    typical = np.quantile(sizes, 0.5, weights=np.sqrt(sizes), method="inverted_cdf")
    usual = sizes[sizes > _LARGE * typical]
    variation = spread(np.log(usual / np.median(usual)))
    return float(typical * min(_LARGE, np.exp(-4 * variation)))


def duration(events: Sources) -> float:
    """How long one event may last, in samples."""
    longest = min(_LONGEST * events.pulse.width, events.pulse.most_radius)
    gaps = np.diff(np.sort(events.centers[:, 0]))
    if not gaps.any():
        return longest
    # Weighting gaps by their length keeps a cluster of false events from shortening it.
    interval = np.quantile(gaps, 0.5, weights=gaps, method="inverted_cdf")
    return float(min(_OF_INTERVAL * interval, longest))
