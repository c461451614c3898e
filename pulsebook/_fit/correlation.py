"""How much more a matched filter scatters than it would in white noise.

Resampling correlates the noise of an image. A crowd of faint sources that are not yet fitted looks
much the same, but it must be fitted and not excused.
"""

import math

import numpy as np

from pulsebook._common.checks import Bools, Floats
from pulsebook._common.neighbours import correlate_centered
from pulsebook._fit.robust import blurred, local_spread, n_averaged, spread
from pulsebook._fit.sources import Sources

# The sky is looked at on these scales, in widths of the pulse, less what is so many times as wide.
_SCALES, _BAND = np.array([1, 2, 4]), 3


def local_scatter(sources: Sources, scaled: Floats, usable: Bools) -> Floats:
    """The factor about each sample, whatever causes it."""
    pulse = sources.pulse
    side, grain = pulse.tuning.noise_box * max(pulse.width, 1), (3 * pulse.width) ** pulse.ndim
    return np.maximum(local_spread(filtered(sources, scaled), usable, side, grain), 1)


def scatter_by_size(sources: Sources, scaled: Floats, usable: Bools) -> Floats:
    """The factor for each source, on the scale of its own size. A nebula has more on wider ones."""
    width, ndim, factors = sources.pulse.width, scaled.ndim, []
    for scale in width * _SCALES:
        band = blurred(scaled, scale) - blurred(scaled, _BAND * scale)
        between = scale * math.sqrt((1 + _BAND**2) / 2)
        narrow, wide, shared = (1 / n_averaged(s, ndim) for s in (scale, _BAND * scale, between))
        factors.append(spread(band[usable]) / math.sqrt(narrow + wide - 2 * shared))
    return np.asarray(np.interp(np.hypot(width, sources.blurs), width * _SCALES, factors))


def filtered(sources: Sources, scaled: Floats) -> Floats:
    """The matched filter, which leaves white noise at its σ."""
    core = sources.pulse.on_stamp(sources.pulse.core_radius).centered
    return correlate_centered(scaled, core / np.linalg.norm(core), sources.periodic)


def roughness(values: Floats, order: int) -> float:
    """The σ of white noise that has the same differences of this order, along all axes at once."""
    axes = np.flatnonzero(np.greater(values.shape, 3))
    for axis in axes:
        values = np.diff(values, order, axis)
    return spread(values[values != 0]) / math.sqrt(math.comb(2 * order, order) ** len(axes))
