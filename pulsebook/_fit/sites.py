"""The places where moves are tried. Those that share no source are tried at once."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from pulsebook._common.checks import Bools, Floats, Ints
from pulsebook._fit.model import Model
from pulsebook._fit.score import Score
from pulsebook._fit.sources import Sources
from pulsebook._fit.trials import Move, Sites, with_best_moves

# A move is tried if a quick estimate promises this share of its price. Less tries more in vain.
PROMISING = 0.6
# A trial fits at most this many of the old sources again. More is slower, and hardly better.
_MOST_MEMBERS = 4
# Sites that share a source take turns, at most so many. The others wait for the next round.
_MOST_TURNS = 2


def in_turns(
    model: Model, score: Score, places: Floats, moves: Callable[[Model, Sites, Ints], list[Move]]
) -> Model:
    """Try the `moves` at these places, many at once. The first places go first."""
    waiting = np.arange(len(places))
    for _ in range(_MOST_TURNS):
        if not len(waiting):
            break
        members = _members(model.sources, places[waiting])
        is_free = share_no_source(members)
        now, waiting = waiting[is_free], waiting[~is_free]
        sites = Sites(np.rint(places[now]).astype(np.intp), members[is_free])
        model = with_best_moves(model, score, sites, moves(model, sites, now))
    return model


def _members(sources: Sources, places: Floats) -> Ints:
    """The sources near each place, the nearest first; then −1."""
    distances, nearest = KDTree(sources.centers).query(places, _MOST_MEMBERS)
    # About an extended source, "near" is further.
    reaches = np.append(0.7 * sources.reaches, 0)[nearest[:, :1]]
    is_near = distances <= np.maximum(reaches, sources.pulse.tuning.members * sources.core_radius)
    return np.asarray(np.where(is_near, nearest, -1))


def share_no_source(members: Ints) -> Bools:
    """Choose sites in their order, but none with a source that an earlier choice has."""
    taken, is_free = set[int](), np.zeros(len(members), dtype=bool)
    for site, own in enumerate(members.tolist()):
        if taken.isdisjoint(own):
            is_free[site] = True
            taken |= set(own) - {-1}
    return is_free
