"""The pulse as a smooth function of position, so that it can be centred between samples."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from pulsebook._checks import Floats, Shape

# How far a stamp reaches, in core widths and at the least in samples, by the number of axes.
# Further holds more of a tail or of the wings, and takes longer.
_REACH = {1: (30, 30), 2: (8, 12), 3: (4, 4)}
# The spline blurs its knots by this variance, which is also that of a pixel's own width.
_BLUR = 1 / 12
# The least variance of the core. Knots half a sample apart cannot draw a narrower one.
_SHARPEST = 0.1


@dataclass(frozen=True, eq=False)
class Pulse:
    """A cubic B-spline with a knot every half sample.

    Attributes
    ----------
    knots : ndarray
        The spline's coefficients, with the pulse's centre in the middle.
    core : ndarray of shape (ndim, ndim)
        The covariance of the Gaussian that fits the knots' central peak.
    scale : float
        The core's width, rounded. It sets the size of the stamps and of their details.
    size_error : float
        The relative error of its sum in an image, or else of its height. Every source shares it.
    freedom : float
        The degrees of freedom that its fit used.
    """

    knots: Floats
    core: Floats
    scale: float
    size_error: float = 0.0
    freedom: float = 0.0

    @property
    def ndim(self) -> int:
        return self.knots.ndim

    @property
    def radius(self) -> int:
        """A stamp holds the samples up to this far from the one nearest to its centre."""
        return (len(self.knots) - 5) // 4

    @property
    def shape(self) -> Shape:
        return (2 * self.radius + 1,) * self.ndim

    @cached_property
    def width(self) -> float:
        """The core's σ, in samples. Its FWHM is 2.355 times that."""
        return math.sqrt(np.linalg.det(self.core) ** (1 / self.ndim) + _BLUR)

    @cached_property
    def centred(self) -> Floats:
        """The flattened stamp of a pulse that is centred on a sample."""
        return np.asarray(self.stamps(np.zeros((1, self.ndim)))[0])

    @cached_property
    def extent(self) -> int:
        """How far its wings and side lobes reach: while they have a hundredth of its height."""
        places = np.argwhere(np.abs(self.centred.reshape(self.shape)) > 0.01) - self.radius
        return min(int(np.abs(places).max(initial=0) + 2 * self.width), self.radius)

    def distance(self, other: "Pulse") -> float:
        """The norm of the difference, as a share of its own."""
        if other.radius != self.radius:
            return 1.0
        return float(np.linalg.norm(self.centred - other.centred) / np.linalg.norm(self.centred))

    @cached_property
    def taps(self) -> Floats:
        """The 5ⁿ stamps of knots of which a pulse at any offset is a weighted sum."""
        windows = sliding_window_view(self.knots, self.shape_of_taps)
        every_other = windows[(slice(None, None, 2),) * self.ndim]
        return np.ascontiguousarray(every_other.reshape(-1, 5**self.ndim).T)

    @property
    def shape_of_taps(self) -> Shape:
        return (5,) * self.ndim

    def stamps(self, offsets: Floats) -> Floats:
        """J pulses, of shape (J, samples), each this far from the middle of its stamp."""
        return np.asarray(tap_weights(offsets, slopes=False)[0] @ self.taps)

    @cached_property
    def trimmed(self) -> "Pulse":
        """The pulse on a stamp that just holds its `extent`."""
        cut = 2 * (self.radius - self.extent)
        return replace(self, knots=self.knots[(slice(cut, len(self.knots) - cut),) * self.ndim])

    def adjoint(self, offsets: Floats, stamps: Floats) -> Floats:
        """Spread J stamps back on to the knots: the adjoint of `stamps`."""
        knots = np.zeros_like(self.knots)
        taps = tap_weights(offsets, slopes=False)[0].T @ stamps
        for corner, tap in zip(np.ndindex(self.shape_of_taps), taps, strict=True):
            places = tuple(slice(start, start + 4 * self.radius + 1, 2) for start in corner)
            knots[places] += tap.reshape(self.shape)
        return knots


def tap_weights(offsets: Floats, slopes: bool = True) -> Floats:
    """The B-spline's weights for offsets of up to half a sample, and their derivatives.

    The shape is (1 + ndim, J, 5ⁿ), or (1, J, 5ⁿ) without the `slopes`.
    """
    count, ndim = offsets.shape
    distances = 2 * offsets.T[:, :, None] + np.arange(-2, 3)
    far, near = np.maximum(2 - np.abs(distances), 0), np.maximum(1 - np.abs(distances), 0)
    values, changes = (far**3 - 4 * near**3) / 6, np.sign(distances) * (4 * near**2 - far**2)

    def product(varied: int) -> Floats:
        factors = [changes[axis] if axis == varied else values[axis] for axis in range(ndim)]
        return reduce(
            lambda a, b: (a[..., None] * b[:, None]).reshape(count, 5 * a.shape[1]), factors
        )

    return np.array([product(varied) for varied in range(-1, ndim if slopes else 0)])


def knot_places(radius: int, ndim: int) -> Floats:
    """Where the knots lie, in samples from the centre: shape (ndim, *knots.shape)."""
    return np.indices((4 * radius + 5,) * ndim) / 2 - radius - 1


def squared_radii(places: Floats, core: Floats) -> Floats:
    """xᵀ Σ⁻¹ x: the distance from the centre in widths of the core, squared."""
    return np.asarray(np.sum(places * np.tensordot(np.linalg.inv(core), places, 1), axis=0))


def gaussian_pulse(width: float, shape: Shape) -> Pulse:
    """A round Gaussian, for a signal of this shape."""
    core = max(width**2 - _BLUR, _SHARPEST) * np.eye(len(shape))
    places = knot_places(_radius(_rounded(width), shape), len(shape))
    return Pulse(np.exp(-squared_radii(places, core) / 2), core, _rounded(width))


def sampled_pulse(samples: Floats, shape: Shape) -> Pulse:
    """The spline through these samples, centred on the largest."""
    peak = np.array(np.unravel_index(np.abs(samples).argmax(), samples.shape))
    reach = int(np.maximum(peak, samples.shape - peak).max())
    places = (knot_places(reach, samples.ndim).T + peak).T
    # Order 5 is nearer than a cubic to what a band-limited pulse does between its samples.
    values = ndimage.map_coordinates(
        samples / samples[*peak], places, order=5, mode="grid-constant"
    )
    knots = ndimage.spline_filter(values)
    core = np.eye(samples.ndim) * (np.count_nonzero(values > 0.5) ** (1 / samples.ndim) / 5) ** 2
    for _ in range(5):
        core = _core(knots, core)
    return reshaped(Pulse(knots, core, scale=0.0), knots, shape, least_radius=reach)


def reshaped(
    pulse: Pulse, knots: Floats, shape: Shape, least_radius: int = 0, resize: bool = True
) -> Pulse:
    """The pulse with new knots, its core measured again, and a stamp that suits that core."""
    core, scale = _core(knots, pulse.core), pulse.scale
    width = Pulse(knots, core, scale).width
    if resize and not 0.75 * scale < width < 1.33 * scale:  # a margin keeps it from flickering
        scale = _rounded(width)
        growth = 2 * (max(_radius(scale, shape), least_radius) - pulse.radius)
        knots = (
            np.pad(knots, growth) if growth >= 0 else knots[(slice(-growth, growth),) * pulse.ndim]
        )
    return Pulse(knots, core, scale)


def _core(knots: Floats, core: Floats) -> Floats:
    """Adaptive moments: weighting a Gaussian by itself halves its covariance."""
    places = knot_places((len(knots) - 5) // 4, knots.ndim).reshape(knots.ndim, -1)
    near = squared_radii(places, core) < 50
    places, heights = places[:, near], np.maximum(knots.ravel()[near], 1e-12)
    for _ in range(6):
        weights = heights * np.exp(-squared_radii(places, core) / 2)
        variances, axes = np.linalg.eigh(2 * (weights * places) @ places.T / weights.sum())
        core = (axes * np.clip(variances, _SHARPEST, max(len(knots) / 10, 1) ** 2)) @ axes.T
    return core


def _rounded(width: float) -> float:
    """The nearest half octave, so that tables which depend on it can be kept."""
    return float(2 ** (round(2 * math.log2(width)) / 2))


def _radius(scale: float, shape: Shape) -> int:
    widths, samples = _REACH.get(len(shape), (2, 2))
    return max(min(max(round(widths * scale), samples), (max(shape) - 1) // 2), 1)
