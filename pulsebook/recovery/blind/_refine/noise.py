"""All that is not a source: hum, artefacts, the sky, and noise that varies from place to place."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pulsebook._checks import Floats
from pulsebook.recovery._core.neighbours import largest_nearby, sum_nearby
from pulsebook.recovery.blind._refine.artefacts import Artefacts
from pulsebook.recovery.blind._refine.scene import Scene
from pulsebook.recovery.blind._refine.spectrum import Spectrum
from pulsebook.recovery.blind._refine.view import View, surprise

# The local scatter counts if it lies this many standard errors above what is expected.
_CLEARLY = 3.0
# The weights near a core differ by at most this factor. More would be the most precise in
# theory, but would leave the fit of a bright source to its wings, and to their flaws.
_CONTRAST = 10.0


@dataclass(frozen=True, eq=False)
class Noise:
    """The view less the sources is hum + artefacts + a Gaussian process with this spectrum.

    Attributes
    ----------
    hum, sky : ndarray
        The slope and the tones; and the process less its white part.
    expected : ndarray
        The variance of each whitened sample: 1 on blank sky, and more where sources add photons.
    wild : ndarray
        1, but more where the model is so far off that whitening would spread the fault about.
    width : float
        That of the pulse's core, which sets what counts as near.
    """

    view: View
    spectrum: Spectrum
    artefacts: Artefacts
    hum: Floats
    sky: Floats
    expected: Floats
    wild: Floats
    width: float
    hum_freedom: float = 0

    @cached_property
    def usable(self) -> NDArray[np.bool_]:
        return self.view.seen & ~self.artefacts.left_out

    @cached_property
    def variance(self) -> Floats:
        return np.maximum(self.expected, self.wild * self.view.variance)

    @cached_property
    def weights(self) -> Floats:
        shape, extra = self.view.shape, self.variance - self.view.variance
        box = (2 * math.ceil(2 * self.width) + 1,) * len(shape)
        around = largest_nearby(extra.reshape(shape), box, periodic=False).ravel()
        return np.asarray(self.usable / np.maximum(self.variance, around / _CONTRAST))

    @cached_property
    def skew(self) -> Floats | float:
        """That of each sample's noise. It matters only where photons are few."""
        return self.view.photon and self.view.photon / np.sqrt(self.spectrum.white * self.variance)

    @cached_property
    def _scale(self) -> Floats:
        return np.asarray(self.view.louder * np.sqrt(self.wild))

    @cached_property
    def _calm(self) -> Floats:
        return np.asarray(self.usable / self._scale)

    @cached_property
    def _whitened_sky(self) -> Floats:
        return self.spectrum.whiten(self.sky, self.view.shape)

    def rough(self, scene: Scene) -> Floats:
        """What the fit leaves: scaled down where it is noisy or wild, and 0 where unusable."""
        return np.asarray(self._calm * (self.view.values - self.hum - self.sky - scene.light))

    def residual(self, scene: Scene) -> Floats:
        """The whitened view less sources and hum. The fit minimises Σ weights × residual²."""
        if not self._last or self._last[0] is not scene.light:
            rough = self.spectrum.whiten(self.rough(scene), scene.shape) * self._scale
            self._last[:] = scene.light, self.usable * (self._whitened_sky + rough)
        return self._last[1]

    @cached_property
    def _last(self) -> list[Floats]:
        """The light that a residual was last asked for, and that residual."""
        return []

    def whiten_stamps(self, scene: Scene, stamps: Floats) -> Floats:
        """How the residual answers to one stamp, or several, at each source."""
        calm = scene.cut(self._calm)
        whitened = self.spectrum.whiten(
            scene.mirrored(stamps * calm), scene.pulse.shape, level=False
        )
        return np.asarray(whitened / np.where(calm > 0, calm, 1))

    def local_energy(self, residual: Floats) -> tuple[Floats, float]:
        """The mean χ² in a box about each sample, and the number of samples in the box."""
        squares = surprise(residual / np.sqrt(self.variance), self.skew)
        total = sum_nearby(squares.reshape(self.view.shape), self._box, periodic=False)
        return total.ravel() / self._usable_in_box, math.prod(self._box)

    def scatter(self, residual: Floats) -> Floats:
        """By what factor the residual's variance near each sample exceeds what is expected.

        It is 1 where the model holds. Diffraction spikes, or the knots of a nebula, raise it.
        """
        return excess(*self.local_energy(residual))

    @cached_property
    def _box(self) -> tuple[int, ...]:
        """It holds a core and its surroundings, and at least 25 samples."""
        ndim = len(self.view.shape)
        radius = max((5 if ndim == 1 else 2.2) * self.width, (25 ** (1 / ndim) - 1) / 2)
        return (2 * math.ceil(radius) + 1,) * ndim

    @cached_property
    def _usable_in_box(self) -> Floats:
        count = sum_nearby(
            self.usable.astype(float).reshape(self.view.shape), self._box, periodic=False
        )
        return np.maximum(count.ravel(), 0.2 * math.prod(self._box))


def excess(mean_squares: Floats, count: float) -> Floats:
    """A mean of `count` values of χ², or 1 if noise explains it; continuous in between."""
    limit = 1 + _CLEARLY * math.sqrt(2 / count)
    return np.maximum(np.minimum(2 * (mean_squares - limit) + 1, mean_squares), 1)
