"""A pulse as a smooth function of position, so that it can be centred between samples.

It is a weighted sum of Gaussian bumps. Concentric bumps of many widths give a round core and
wide wings for a few unknowns. Grids of fine and coarse bumps add whatever detail the data support.
Every bump is a product of one 1-D Gaussian for each axis, which keeps evaluating them cheap.
"""

import itertools
import math
from functools import reduce

import numpy as np

from pulsebook._checks import Floats
from pulsebook.model import PulseModel


class Profile:
    """The bumps that cover a stamp of ±`radius` samples about a pulse's centre.

    Attributes
    ----------
    widths, shifts : ndarray
        The 1-D Gaussians. The first `n_round` are centred, in order of width.
    bumps : ndarray of shape (n_bumps, ndim)
        Which 1-D Gaussian each bump uses along each axis.
    groups : ndarray of shape (n_bumps,)
        Bumps of one width at one distance from the centre share a prior variance.
    centred, centred_gram : ndarray
        `factors` and `gram` for one pulse that is centred on a sample.
    """

    def __init__(self, model: PulseModel) -> None:
        # Real pulses have wings and tails. Reach well beyond the window, as far as that is cheap.
        side = max(model.pulse_shape)
        radius = max(side // 2 + 2, min(6 * side, int(600 ** (1 / model.ndim) / 2)))
        self.model, self.ndim, self.radius = model, model.ndim, radius
        self.shape, self.steps = (2 * radius + 1,) * model.ndim, np.arange(-radius, radius + 1.0)

        widths = [
            0.4 * 1.4**step for step in range(40) if step < 2 or 0.4 * 1.4**step < radius / 2.4
        ]
        self.n_round = len(widths)
        shifts = [0.0] * self.n_round
        bumps = [(index,) * model.ndim for index in range(self.n_round)]
        labels = [(0, index) for index in range(self.n_round)]

        most = {1: 48, 2: 5}.get(model.ndim, 2)  # bumps either side of the centre, along one axis
        spacing, count = 1, min(max(max(model.pulse_shape) // 2, 3), most, radius)
        while count >= 2:
            first = len(widths) + count
            widths += [0.55 * spacing] * (2 * count + 1)
            shifts += [spacing * step for step in range(-count, count + 1)]
            for steps in itertools.product(range(-count, count + 1), repeat=model.ndim):
                if (distance := math.hypot(*steps)) <= count + 0.5:
                    bumps.append(tuple(first + step for step in steps))
                    labels.append(
                        (spacing, round(distance) if model.ndim > 1 else int(distance) // 3)
                    )
            spacing *= 2
            count = min(max(most * 4 // 5, 2), 6, radius // spacing - 1)

        self.widths, self.shifts, self.bumps = np.array(widths), np.array(shifts), np.array(bumps)
        self.groups = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
        self.centred = np.tile(self.factors(self.steps), (model.ndim, 1, 1, 1))
        self.centred_gram = self.gram(np.ones(1), self.centred)

    def factors(self, distances: Floats) -> Floats:
        """Every 1-D Gaussian, along a new last axis, at these distances from the centre."""
        scaled = (distances[..., None] - self.shifts) / self.widths
        return np.asarray(np.exp(-0.5 * np.minimum(scaled * scaled, 100)) / np.sqrt(self.widths))

    def slopes(self, distances: Floats, factors: Floats, axis: int) -> Floats:
        """The factors of the pulse's derivative as its centre moves along `axis`."""
        slopes = factors.copy()
        slopes[axis] *= (distances[axis, ..., None] - self.shifts) / self.widths**2
        return slopes

    def stamps(self, weights: Floats, factors: Floats) -> Floats:
        """Evaluate the pulse on J stamps. `factors` has shape (ndim, J, side, n_gaussians)."""
        _, count, side, n_gaussians = factors.shape
        if count == 0:
            return np.empty((0, side**self.ndim))
        values: Floats = np.zeros((n_gaussians,) * self.ndim)
        values[tuple(self.bumps.T)] = weights
        values = values.reshape(1, -1)
        for along in factors:  # each pass turns one axis of Gaussians into an axis of samples
            values = values.reshape(len(values), n_gaussians, -1).mT @ along.mT
        return values.reshape(count, side**self.ndim)

    def project(self, stamps: Floats, factors: Floats) -> Floats:
        """The adjoint of `stamps`: each bump's inner product with the stamps, summed."""
        _, count, side, n_gaussians = factors.shape
        for along in factors:
            stamps = stamps.reshape(count, side, -1).mT @ along
        return np.asarray(
            stamps.sum(axis=0).reshape((n_gaussians,) * self.ndim)[tuple(self.bumps.T)]
        )

    def gram(self, amplitudes: Floats, factors: Floats) -> Floats:
        """The bumps' inner products over a whole stream, if its pulses did not overlap."""
        energy = amplitudes @ amplitudes
        scaled = (factors * amplitudes[:, None, None]).reshape(self.ndim, -1, factors.shape[-1])
        per_axis = (
            (along.T @ along / energy)[used][:, used]
            for along, used in zip(scaled, self.bumps.T, strict=True)
        )
        return np.asarray(energy * reduce(np.multiply, per_axis))
