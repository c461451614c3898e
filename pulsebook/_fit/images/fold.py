"""The move that folds companions into the pulse.

If the same light lies beside most bright sources, it belongs to the pulse. The fit cannot learn
that by small steps, as long as sources or extents stand in for that light.
"""

from dataclasses import replace

import numpy as np

from pulsebook._common.checks import Bools, Floats, Ints
from pulsebook._fit.pulse import sampled_pulse
from pulsebook._fit.robust import spread
from pulsebook._fit.sources import Sources

# The light about this many of the brightest sources is compared. Fewer agree more often by chance.
_N_HOSTS = 8
# A companion recurs if half of those have this share of its light at the same place,
# and if that light has this S/N.
_SHARED, _CLEAR = 0.3, 3.0


def folded(sources: Sources, residual: Floats, saturated: Bools) -> Sources | None:
    """The sources without the companions that recur, and with a pulse that holds their light."""
    pulse, sizes = sources.pulse, np.abs(sources.amplitudes)
    is_compact = sources.is_inside & (sources.blurs < pulse.width)
    weaker, stronger = sources.pairs(pulse.radius, sizes)
    hosts = _hosts(sizes * (is_compact & ~sources.has_top_on(saturated)), weaker, stronger)
    if len(hosts) < 2:
        return None
    points = sources.like(sources.centers[hosts], sources.amplitudes[hosts])
    beside = points.cut(residual + sources.light - points.light) / points.amplitudes[:, None]

    # What each companion adds to its host's stamp. An extent counts as a companion too.
    is_pair = np.isin(stronger, hosts) & ~np.isin(weaker, hosts)
    extended = hosts[sources.is_extended[hosts]]
    companions, owners = (
        np.append(weaker[is_pair], extended),
        np.append(stronger[is_pair], extended),
    )
    is_extent, own = companions == owners, sources.only(companions)
    shapes = own.in_boxes(sources.nearest[owners], pulse.radius)[:, 0]
    shapes = shapes - is_extent[:, None] * own.stamps
    ratios = own.amplitudes / sources.amplitudes[owners]
    shapes *= ratios[:, None]
    recurs = shapes @ np.median(beside, axis=0) > _SHARED * np.sum(shapes**2, axis=1)
    # One host alone shows nothing: the others must have clear light there too.
    shown = (shapes @ beside.T) * sizes[hosts] ** 2 * (hosts != owners[:, None])
    norms = np.linalg.norm(shapes, axis=1) * np.sqrt(np.sum(sizes[hosts] ** 2) - sizes[owners] ** 2)
    recurs &= shown.sum(axis=1) > _CLEAR * spread(residual) * norms
    if not recurs.any():
        return None

    weights = sizes[owners[recurs]] ** 2 / np.sum(sizes[hosts] ** 2)
    stamp = pulse.centered + (weights @ shapes[recurs]).reshape(pulse.shape)
    new = sampled_pulse(stamp, np.full(pulse.ndim, pulse.radius)).on_stamp(pulse.radius)
    new = replace(new, most_radius=pulse.most_radius, is_blob=False, freedom=pulse.freedom)

    # All sources lose such companions, and not only the hosts.
    is_point = recurs & ~is_extent
    lags = (own.centers - sources.centers[owners])[is_point]
    arms, stays = sources.centers[weaker] - sources.centers[stronger], np.ones(len(sources), bool)
    for lag, ratio in zip(lags, np.abs(ratios[is_point]), strict=True):
        is_there = np.linalg.norm(arms - lag, axis=1) < pulse.width
        stays[weaker[is_there & (sizes[weaker] < 2 * ratio * sizes[stronger])]] = False
    keeps_extent = ~(is_compact & np.any(recurs & is_extent))
    sources = replace(
        sources,
        pulse=new,
        amplitudes=sources.amplitudes * np.abs(stamp).max(),
        extents=sources.extents * keeps_extent[:, None, None],
    )
    return sources.only(stays)


def _hosts(sizes: Floats, weaker: Ints, stronger: Ints) -> Ints:
    """The largest sources, without those that are small and lie beside another of them."""
    ranked = np.argsort(-sizes)[: min(_N_HOSTS, np.count_nonzero(sizes))]
    is_beside = np.isin(ranked, weaker[np.isin(stronger, ranked)])
    return np.asarray(ranked[~is_beside | (3 * sizes[ranked] > sizes.max(initial=0))])
