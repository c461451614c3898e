"""A start for a recording whose pulse has faint parts, for which sources have stood in."""

from dataclasses import replace

import numpy as np

from pulsebook._fit.pulse import sampled_pulse
from pulsebook._fit.sources import Sources

# Satellites are sought beside so many of the brightest sources, below this share of their size.
_N_BRIGHT, _FAINT = 6, 0.3
# They lie within so many radii of the core, and matter if they are more than this share of all.
_OUTSKIRTS, _FEW = 3, 0.1


def without_satellites(sources: Sources) -> Sources | None:
    """If many sources are faint and lie beside the brightest, make them a part of the pulse.

    They may belong to it, and the fit cannot learn that while sources stand in for that part.
    """
    sizes, pulse = np.abs(sources.amplitudes), sources.pulse
    weaker, stronger = sources.pairs(min(_OUTSKIRTS * pulse.core_radius, pulse.radius), sizes)
    brightest = np.argsort(-sizes)[:_N_BRIGHT]
    satellites = weaker[np.isin(stronger, brightest) & (sizes[weaker] < _FAINT * sizes[stronger])]
    is_satellite = np.isin(np.arange(len(sources)), satellites)
    if is_satellite.sum() <= _FEW * len(sources):
        return None
    hosts = sources.only(np.setdiff1d(brightest, satellites))
    extra = hosts.amplitudes @ hosts.cut(sources.only(is_satellite).light)
    stamp = pulse.centered + extra.reshape(pulse.shape) / np.sum(hosts.amplitudes**2)
    own = sampled_pulse(stamp, np.full(pulse.ndim, pulse.radius))
    own = replace(own, most_radius=pulse.most_radius, is_blob=False)
    return replace(sources.only(~is_satellite), pulse=own)
