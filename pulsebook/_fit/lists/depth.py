"""What a crowd hides: the error from unlisted neighbours, and the depth of the list."""

import numpy as np

from pulsebook._common.checks import Floats
from pulsebook._fit.correlation import local_scatter
from pulsebook._fit.errors import find_errors
from pulsebook._fit.noise import Noise
from pulsebook._fit.sources import Sources

# About this many sources are imagined, on a grid. More give a steadier median, and take longer.
_N_PROBES = 100
# Neighbours that are too close or too faint to be listed change an amplitude by this many times
# its noise, where one source is listed in the area of one. The error grows as this power of that
# crowding. Both were measured on simulated clusters.
_CONFUSION, _POWER = 9.0, 1.5
# This share of that error also keeps a source from being listed with its own place and flux.
_HINDRANCE = 0.25


def confusion(listed: Sources, noise: Noise) -> float:
    """The error of an amplitude that a crowd of stars causes. No residual can show it."""
    if noise.sky.ndim == 1:
        return 0.0
    sigma = np.median(noise.sky) * noise.scatter / np.linalg.norm(listed.pulse.centered)
    return float(_CONFUSION * listed.crowding(noise.usable) ** _POWER * sigma)


def depth(sources: Sources, residual: Floats, noise: Noise, hidden: float, min_snr: float) -> float:
    """The amplitude that reaches the threshold in half of all places. `hidden` is the `confusion`.

    In a crowd it is higher, as the neighbours of a faint source can take up much of its light.
    """
    step = round((residual.size / _N_PROBES) ** (1 / residual.ndim))
    step = max(step, 2 * sources.pulse.core_radius)
    is_probed = np.zeros(sources.shape, dtype=bool)
    is_probed[*(slice(min(step, length) // 2, None, step) for length in sources.shape)] = True
    places = np.argwhere(is_probed & noise.usable)
    if not len(places):
        return np.nan
    probes = sources.like(places, np.zeros(len(places)))
    errors = find_errors(probes.plus(sources), noise).marginal[: len(probes), 0]
    scatter = local_scatter(sources, residual * np.sqrt(noise.weights), noise.usable)
    typical = np.median(errors * probes.at_centers(scatter))
    return float(min_snr * np.hypot(typical, _HINDRANCE * hidden))
