"""The move that gives a pulse the light which other sources, or extents, have drawn for it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pulsebook._common.checks import Floats, Ints
from pulsebook._fit.recordings.learn import FURTHEST, room
from pulsebook._fit.sources import Sources

# A fold is tried if this share of the sources lie at one lag from a larger one, beyond chance.
_RECURS = 1 / 6
# However dense the sources are, companions are sought within this many widths.
_BESIDE = 6
# So few sources show little of their pulse. One is slight beside another below this share of it.
FEW, SLIGHT = 6, 0.35


def folded(sources: Sources) -> Iterator[Sources]:
    """The sources without some light that may belong to their pulses.

    A pulse cannot learn that light as long as extents or other sources stand in for it.
    """
    is_usual = np.bincount(sources.kinds, sources.is_extended) > np.bincount(sources.kinds) * 0.7
    if is_usual.any():
        yield replace(sources, extents=sources.extents * ~is_usual[sources.kinds, None, None])

    pulse, heights = sources.pulse, sources.heights
    furthest = companion_reach(sources, pulse.width)
    weaker, stronger = sources.pairs(min(furthest, pulse.most_radius), heights)
    if not len(weaker):
        return
    lags = (sources.centers[weaker] - sources.centers[stronger])[:, 0]
    slack = 0.6 * np.hypot(pulse.width, sources.blurs[weaker])
    # A rare kind has few companions, so each kind is counted by itself.
    kinds = sources.kinds[stronger]
    by_chance = np.bincount(kinds)[kinds] * slack / furthest
    excess = n_alike(lags + 2 * sources.shape[0] * kinds, slack) - by_chance
    shares = (excess > 2) * excess / np.bincount(sources.kinds)[kinds]
    best = shares.argmax()
    if shares[best] > _RECURS:
        gone = weaker[(np.abs(lags - lags[best]) < 2 * slack[best]) & (kinds == kinds[best])]
        radius = max(int(abs(lags[best])), pulse.radius)
        yield sources.without(gone).with_pulses(sources.pulses, radius)
    elif len(sources) <= FEW:  # then nothing can recur, and any slight source may mend the pulse
        is_slight = heights[weaker] < SLIGHT * heights[stronger]
        gone = weaker[is_slight & (np.abs(lags) < 2 * pulse.core_radius)]
        if len(gone):
            yield sources.without(gone[[heights[gone].argmin()]])


def companion_reach(sources: Sources, width: float) -> float:
    """How far from a source of this width its own waves may lie. Further on is the next event."""
    return min(FURTHEST * width, room(sources) + _BESIDE * width)


def n_alike(lags: Floats, slack: Floats) -> Ints:
    """For each lag, how many lie within its `slack` of it."""
    ordered = np.sort(lags)
    return np.asarray(
        np.searchsorted(ordered, lags + slack) - np.searchsorted(ordered, lags - slack)
    )
