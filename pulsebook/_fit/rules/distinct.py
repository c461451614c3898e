"""The tests that tell an event of a recording from a piece of its neighbour."""

import numpy as np
from scipy import ndimage, sparse

from pulsebook._common.checks import Bools, Floats, Ints
from pulsebook._fit.noise import Noise
from pulsebook._fit.robust import along, blurred
from pulsebook._fit.rules.detect import halo
from pulsebook._fit.samples import Samples
from pulsebook._fit.sources import Sources

# Two peaks are distinct if the light between them dips by this share of the lower, and so many σ.
_DIP, _DIP_SIGMAS = 0.15, 1.5
# A source is compared with this many neighbours, within this many widths.
_NEAR = 6
# Sources within this factor in height are alike.
_ALIKE = 3


def is_twin(sources: Sources, samples: Samples) -> Bools:
    """The weaker of each pair that is too close to be told apart, or lies on one saturated top."""
    sizes = np.abs(sources.amplitudes)
    weaker, _ = sources.pairs(sources.pulse.least_gap, sizes)
    is_weaker = np.isin(np.arange(len(sources)), weaker)
    if samples.saturated.any():
        tops = sources.at_centers(samples.tops)
        strongest = np.zeros(tops.max(initial=0) + 1)
        np.maximum.at(strongest, tops, sizes)
        is_weaker |= (tops > 0) & (sizes < strongest[tops])
    return is_weaker


def is_in_halo(sources: Sources) -> Bools:
    """Whether flaws in the models of brighter sources could be all that there is to it."""
    sizes, pulse = np.abs(sources.amplitudes), sources.pulse
    weaker, stronger = sources.pairs(pulse.radius, sizes)
    on_stamp = sources.centers[weaker] - sources.centers[stronger] + pulse.radius
    shares = ndimage.map_coordinates(halo(pulse), on_stamp.T, order=1)
    return np.asarray(sizes <= np.bincount(weaker, shares * sizes[stronger], len(sources)))


def peaks(sources: Sources, light: Floats, noise: Noise) -> tuple[Bools, Ints]:
    """Whether the light dips between each source and all higher ones; and the size of its group."""
    width, near = sources.pulse.width, sources.neighbours(_NEAR)[:, 1:]
    own, others = sources.centers[:, None], sources.centers[near]

    # Follow the light from each source to each neighbour. Without a dip, the two are joined.
    profiles = along(blurred(light, width / 2), own, others) * np.sign(sources.amplitudes)[:, None]
    here, there = profiles[0], profiles[-1]
    lower = np.minimum(here, there)
    least_dip = np.maximum(_DIP * lower, _DIP_SIGMAS * sources.at_centers(noise.sky)[:, None])
    is_joined = profiles.min(axis=0) > np.maximum(lower - least_dip, lower / 2)
    # A spike on the long tail of another is still a peak.
    is_joined &= np.abs(own - others)[..., 0] < _NEAR * width

    is_peak = ~np.any(is_joined & (there > here), axis=1)
    return np.asarray(is_peak), _group_sizes(sources, np.nonzero(is_joined)[0], near[is_joined])


def _group_sizes(sources: Sources, firsts: Ints, seconds: Ints) -> Ints:
    """How many of about its own size are connected to each source, given the joined pairs."""
    count, sizes = len(sources), np.abs(sources.amplitudes)
    graph = sparse.csr_matrix((np.ones(len(firsts)), (firsts, seconds)), (count, count))
    groups = sparse.csgraph.connected_components(graph, directed=False)[1]
    counts = np.ones(count, dtype=np.intp)
    for group in np.unique(groups[firsts]):
        own = sizes[groups == group]
        is_alike = (own < _ALIKE * own[:, None]) & (_ALIKE * own > own[:, None])
        counts[groups == group] = is_alike.sum(axis=1)
    return counts
