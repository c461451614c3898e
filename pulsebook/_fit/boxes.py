"""Many small fits at once: each has a few sources, and a box of samples that they must explain."""

from typing import NamedTuple

import numpy as np

from pulsebook._common.checks import Floats, Ints
from pulsebook._fit.solve import STEP_PRIOR
from pulsebook._fit.sources import Sources

# A fit gets at most so many steps. It ends when the next one promises less than this χ².
_MOST_STEPS, _SETTLED = 5, 1.0
# It is given up if it cannot reach its goal even with this many times what the next step promises.
_HOPE = 1.5


class Boxes(NamedTuple):
    """For each fit: the middle sample of its box, the values there, and their weights."""

    radius: int
    middles: Ints
    values: Floats
    weights: Floats

    def only(self, which: Ints) -> "Boxes":
        return Boxes(self.radius, self.middles[which], self.values[which], self.weights[which])


def fit_boxes(
    sources: Sources, owners: Ints, boxes: Boxes, goals: Floats
) -> tuple[Sources, Floats]:
    """The Levenberg-Marquardt method for each box. Return the sources and the residuals.

    `owners` rises, and says which box each source is in. The `goals` are values of χ².
    """
    if not len(sources):
        return sources, boxes.values
    slots = np.arange(len(owners)) - np.searchsorted(owners, owners)
    layout = slots.max() + 1, sources.n_unknowns
    priors = np.tile([1e-200, *[STEP_PRIOR / sources.pulse.width**2] * (layout[1] - 1)], layout[0])
    best, residuals = sources.only(np.arange(len(sources))), boxes.values.copy()
    costs, damping = np.full(len(goals), np.inf), np.full(len(goals), 1e-3)
    normals, gradients = (
        np.zeros((len(goals), priors.size, priors.size)),
        np.zeros((len(goals), priors.size)),
    )

    # The fits that still go on, and their sources.
    active, own = np.arange(len(goals)), np.arange(len(sources))
    for _ in range(_MOST_STEPS):
        rows, part = np.searchsorted(active, owners[own]), boxes.only(active)
        residual, jacobian = _linearised(sources, rows, slots[own], layout, part)
        cost = np.sum(part.weights * residual**2, axis=1)

        # Keep each step that has helped, and damp the next try of each that has not.
        has_helped = cost < costs[active]
        better, is_moved = active[has_helped], has_helped[rows]
        for name in "centers", "amplitudes", "extents":
            getattr(best, name)[own[is_moved]] = getattr(sources, name)[is_moved]
        weighted = jacobian * part.weights[:, None]
        normals[better] = (weighted @ jacobian.mT)[has_helped]
        gradients[better] = (weighted @ residual[..., None])[has_helped, :, 0]
        costs[better], residuals[better] = cost[has_helped], residual[has_helped]
        damping[active] *= np.where(has_helped, 0.25, 30)

        systems = normals[active]
        diagonals = np.einsum("bii->bi", systems)
        diagonals += damping[active, None] * diagonals + priors
        units = diagonals[..., None] ** -0.5  # amplitudes and centres may differ by any factor
        steps = np.linalg.solve(units * systems * units.mT, units * gradients[active, :, None])
        steps = (units * steps)[..., 0]
        promised = np.sum(steps * gradients[active], axis=1)
        goes_on = (promised > _SETTLED) & (costs[active] - _HOPE * promised < goals[active])
        if not goes_on.any():
            break
        steps = steps.reshape(-1, *layout)[rows, slots[own]][goes_on[rows]]
        active, own = active[goes_on], own[goes_on[rows]]
        sources = best.only(own).stepped(steps, widest=boxes.radius / 2.5)
    return best, residuals


def _linearised(
    sources: Sources, rows: Ints, slots: Ints, layout: tuple[int, int], boxes: Boxes
) -> tuple[Floats, Floats]:
    """Each box's residual and its Jacobian. Rows of zeros fill the slots that have no source."""
    slopes = sources.in_boxes(boxes.middles[rows], boxes.radius, slopes=True)
    slopes[:, 1:] *= sources.amplitudes[:, None, None]
    jacobian = np.zeros((len(boxes.values), *layout, slopes.shape[2]))
    jacobian[rows, slots, : slopes.shape[1]] = slopes
    amplitudes = np.zeros((len(boxes.values), 1, layout[0]))
    amplitudes[rows, 0, slots] = sources.amplitudes
    residual = boxes.values - (amplitudes @ jacobian[:, :, 0])[:, 0]
    return residual, jacobian.reshape(len(residual), -1, residual.shape[1])
