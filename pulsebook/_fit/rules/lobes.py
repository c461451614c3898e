"""A pulse that rings fits almost as well half a cycle away, and least squares stays there.

So its sources get two further moves: a jump to the best lobe, and one source in place of two.
"""

from dataclasses import replace

import numpy as np

from pulsebook._common.checks import Floats
from pulsebook._fit.align import alignment
from pulsebook._fit.noise import Noise
from pulsebook._fit.score import SOURCE_PENALTY
from pulsebook._fit.solve import fit_sources
from pulsebook._fit.sources import Sources


def on_best_lobes(sources: Sources, light: Floats, noise: Noise) -> Sources:
    """Let each source jump. Then merge each close pair, unless that makes the score worse."""
    sources = _jumped(sources, light, noise)
    weaker, stronger = sources.pairs(sources.pulse.core_radius, np.abs(sources.amplitudes))
    if not len(weaker):
        return sources
    indices = np.arange(len(sources))
    is_kept = ~np.isin(indices, weaker)
    fewer = _jumped(sources.only(is_kept), light, noise)
    rise = noise.weights * ((light - fewer.light) ** 2 - (light - sources.light) ** 2)

    is_merged = is_kept & (sources.cores.cut(rise).sum(axis=1) < SOURCE_PENALTY)
    is_gone = is_merged | np.isin(indices, weaker[is_merged[stronger]])
    merged = fewer.only(is_merged[is_kept])
    return sources.only(~is_gone).plus(merged)


def _jumped(sources: Sources, light: Floats, noise: Noise) -> Sources:
    """Move each source to where the pulse correlates best with its light, and fit them again."""
    cores, shape = sources.cores, (-1, *sources.cores.pulse.shape)
    own = cores.cut(noise.exact * (light - sources.light))
    own += sources.amplitudes[:, None] * cores.stamps
    shifts, likeness = alignment(cores.stamps.reshape(shape), own.reshape(shape), light.ndim)
    jumps = np.linalg.norm(shifts, axis=1) > sources.pulse.width
    amplitudes = np.where(jumps, np.copysign(sources.amplitudes, likeness), sources.amplitudes)
    centers = sources.centers + jumps[:, None] * shifts
    return fit_sources(replace(sources, centers=centers, amplitudes=amplitudes), light, noise, 3)
