"""The pulse as a smooth function of position, so that it can be centred between samples."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from pulsebook._common.checks import Floats, Shape
from pulsebook._fit.tuning import Tuning, tuning

# However narrow the pulse, its stamp reaches this many samples, by the number of axes.
# Further holds more of the wings, whose flux is then less steady from one crowded crop to the next.
_LEAST_RADIUS = {1: 30, 2: 9, 3: 4}
# The spline blurs its knots by this variance, which is also that of a pixel's own width.
_BLUR = 1 / 12
# The least variance of the core. Knots half a sample apart cannot draw a narrower one.
_SHARPEST = 0.1
# A lobe is part of the core if it has this share of the peak's height, and follows the last
# one within so many widths.
_STRONG_LOBE, _LOBE_GAP = 0.25, 10
# A Gaussian's full width at half maximum, over its σ.
FWHM = 2.355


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
        Sets the size of the stamps and of their details. In an image it is the core's width,
        rounded. In a recording it is the width itself.
    most_radius : int
        No stamp may reach further.
    size_error : float
        The relative error of its sum in an image, or else of its height. Every source shares it.
    freedom : float
        The degrees of freedom that its fit used.
    price : float
        What it costs in the score beyond those.
    anchor : ndarray or None
        The point that is listed as a source's place, from the middle; by default the centroid.
    is_blob : bool
        Whether it is fitted as a Gaussian core with details, or else as a shape of its own.
    """

    knots: Floats
    core: Floats
    scale: float
    most_radius: int
    size_error: float = 0.0
    freedom: float = 0.0
    price: float = 0.0
    anchor: Floats | None = None
    is_blob: bool = True

    @property
    def ndim(self) -> int:
        return self.knots.ndim

    @property
    def tuning(self) -> Tuning:
        return tuning(self.ndim)

    @property
    def radius(self) -> int:
        """A stamp holds the samples up to this far from the one nearest to its centre."""
        return (len(self.knots) - 5) // 4

    @property
    def shape(self) -> Shape:
        return (2 * self.radius + 1,) * self.ndim

    @cached_property
    def width(self) -> float:
        """The core's σ, in samples."""
        if self.ndim == 1:
            return self.scale
        return math.sqrt(np.linalg.det(self.core) ** (1 / self.ndim) + _BLUR)

    @cached_property
    def centered(self) -> Floats:
        """The samples of a pulse that is centred on one."""
        return self.stamps(np.zeros((1, self.ndim))).reshape(self.shape)

    @cached_property
    def distances(self) -> Floats:
        """How far each sample of a stamp lies from the middle one."""
        return np.asarray(np.linalg.norm(np.indices(self.shape) - self.radius, axis=0))

    @property
    def least_gap(self) -> float:
        """Two sources that are closer than this many samples cannot be told apart."""
        return self.tuning.least_gap * max(self.width, 1.2)

    @cached_property
    def core_radius(self) -> int:
        """How far the core reaches, with any strong lobes beside it."""
        sizes = np.abs(self.centered)
        peak = sizes.max() if self.ndim == 1 else 1  # a filter changes the height
        lobes = np.sort(np.append(0, self.distances[sizes > _STRONG_LOBE * peak]))
        is_last = np.diff(lobes, append=np.inf) > _LOBE_GAP * self.width
        reach = max(3 * self.width, lobes[is_last][0] + 1.5 * self.width, 2)
        return min(math.ceil(reach), self.radius)

    @cached_property
    def lobe_width(self) -> float:
        """The σ of a Gaussian that is as sharp. For a ring or a pair it is less than `width`."""
        slopes = sum(np.sum(np.diff(self.centered, axis=axis) ** 2) for axis in range(self.ndim))
        return min(math.sqrt(self.ndim * np.sum(self.centered**2) / (2 * slopes)), self.width)

    @property
    def rings(self) -> bool:
        """Whether it has a strong lobe of the other sign."""
        return bool(self.centered.min() < -0.5)

    def distance(self, other: "Pulse") -> float:
        """The norm of the difference, as a share of its own."""
        if other.radius != self.radius:
            return 1.0
        return float(np.linalg.norm(self.centered - other.centered) / np.linalg.norm(self.centered))

    @cached_property
    def taps(self) -> Floats:
        """The 5ⁿ stamps of knots of which a pulse at any offset is a weighted sum."""
        windows = sliding_window_view(self.knots, (5,) * self.ndim)
        every_other = windows[(slice(None, None, 2),) * self.ndim]
        return np.ascontiguousarray(every_other.reshape(-1, 5**self.ndim).T)

    @cached_property
    def taps_and_zero(self) -> Floats:
        """`taps`, each followed by the zero that is read beyond a stamp."""
        return np.pad(self.taps, [(0, 0), (0, 1)])

    def stamps(self, offsets: Floats) -> Floats:
        """J pulses, of shape (J, samples), each this far from the middle of its stamp."""
        return np.asarray(tap_weights(offsets, slopes=False)[0] @ self.taps)

    def resized(self) -> "Pulse":
        """The pulse on the stamp that suits its width."""
        scale = _scale(self.width, self.ndim)
        radius = _radius(scale, self.ndim, self.most_radius)
        return replace(self, scale=scale).on_stamp(radius)

    def widened(self) -> "Pulse":
        """The pulse on a stamp with room for a tail. A ring's σ is mostly its radius, so less."""
        roomy = _radius(self.scale / self.ndim, self.ndim, self.most_radius)
        return self.on_stamp(max(roomy, self.radius))

    def on_stamp(self, radius: int) -> "Pulse":
        """The pulse on a stamp of this radius: cut off, or padded with zeros."""
        cut = 2 * (self.radius - radius)
        if cut <= 0:
            return replace(self, knots=np.pad(self.knots, -cut)) if cut else self
        return replace(self, knots=self.knots[(slice(cut, len(self.knots) - cut),) * self.ndim])

    def adjoint(self, offsets: Floats, stamps: Floats) -> Floats:
        """Spread J stamps back on to the knots: the adjoint of `stamps`."""
        knots = np.zeros_like(self.knots)
        taps = tap_weights(offsets, slopes=False)[0].T @ stamps
        for corner, tap in zip(np.ndindex((5,) * self.ndim), taps, strict=True):
            places = tuple(slice(start, start + 4 * self.radius + 1, 2) for start in corner)
            knots[places] += tap.reshape(self.shape)
        return knots


def has_flux(stamp: Floats) -> bool:
    """Whether this is an image whose sum measures its size. It does not if its lobes cancel."""
    return bool(stamp.ndim > 1 and stamp.sum() > 0.5 * np.abs(stamp).sum())


def tap_weights(offsets: Floats, slopes: bool = True) -> Floats:
    """The B-spline's weights for offsets of up to half a sample, and their derivatives.

    The shape is (1 + ndim, J, 5ⁿ), or (1, J, 5ⁿ) without the `slopes`.
    """
    ndim = offsets.shape[1]
    distances = 2 * offsets.T[:, :, None] + np.arange(-2, 3)
    far, near = np.maximum(2 - np.abs(distances), 0), np.maximum(1 - np.abs(distances), 0)
    values = (far * far**2 - 4 * near * near**2) / 6  # a square is far quicker than a cube
    derivatives = np.sign(distances) * (4 * near**2 - far**2)
    weights = [reduce(outer_by_row, values)]
    for axis in range(ndim if slopes else 0):
        factors = [*values[:axis], derivatives[axis], *values[axis + 1 :]]
        weights.append(reduce(outer_by_row, factors))
    return np.array(weights)


def outer_by_row(first: Floats, second: Floats) -> Floats:
    """The outer product of each pair of rows, flattened."""
    length = first.shape[1] * second.shape[1]
    return (first[:, :, None] * second[:, None]).reshape(len(first), length)


def knot_places(radius: int, ndim: int) -> Floats:
    """Where the knots lie, in samples from the centre: shape (ndim, *knots.shape)."""
    return np.indices((4 * radius + 5,) * ndim) / 2 - radius - 1


def squared_radii(places: Floats, core: Floats) -> Floats:
    """xᵀ Σ⁻¹ x: the distance from the centre in widths of the core, squared."""
    return np.asarray(np.sum(places * np.tensordot(np.linalg.inv(core), places, 1), axis=0))


def at_knots(knots: Floats, ndim: int | None = None) -> Floats:
    """The values of a spline at its knots; or of a stack of splines with `ndim` axes each."""
    for axis in range(-(ndim or knots.ndim), 0):
        knots = ndimage.correlate1d(knots, np.array([1, 4, 1]) / 6, axis)
    return knots


def gaussian_pulse(width: float, ndim: int, most_radius: int) -> Pulse:
    """A round Gaussian of this σ."""
    core = max(width**2 - _BLUR, _SHARPEST) * np.eye(ndim)
    scale = _scale(width, ndim)
    places = knot_places(_radius(scale, ndim, most_radius), ndim)
    knots = np.exp(-squared_radii(places, core) / 2)
    return Pulse(knots / at_knots(knots).max(), core, scale, most_radius)


def sampled_pulse(samples: Floats, center: Floats | None = None) -> Pulse:
    """The spline through these samples, centred on that nearest to `center`, or on the largest."""
    largest = np.unravel_index(np.abs(samples).argmax(), samples.shape)
    peak = np.rint(largest if center is None else center).astype(int)
    height = samples[largest] if samples.ndim > 1 else samples[*peak]  # a ring has a hollow middle
    radius = int(np.maximum(peak, samples.shape - peak).max())
    places = (knot_places(radius, samples.ndim).T + peak).T
    # Order 5 is nearer than a cubic to what a band-limited pulse does between its samples.
    values = ndimage.map_coordinates(samples / height, places, order=5, mode="grid-constant")
    knots = ndimage.spline_filter(values)
    knots_across = np.count_nonzero(values > 0.5) ** (1 / samples.ndim)
    core = np.eye(samples.ndim) * (knots_across / 2 / FWHM) ** 2
    for _ in range(5):
        core = _core(knots, core)
    pulse = Pulse(knots, core, 0.0, radius)
    width = pulse.width if samples.ndim > 1 else flank_width(values, len(values) // 2) / 2
    return replace(pulse, scale=_scale(width, samples.ndim))


def centered_pulses(stamps: Iterable[Floats]) -> list[Pulse]:
    """The splines through recorded pulses that are centred on their middle samples."""
    return [sampled_pulse(stamp, np.array([len(stamp) // 2])) for stamp in stamps]


def flank_width(profile: Floats, peak: int) -> float:
    """The σ of a Gaussian that falls to half as fast as this peak does; at least 0.5."""
    halves = []
    for flank in profile[peak:] / profile[peak], profile[peak::-1] / profile[peak]:
        falling = np.minimum.accumulate(flank)
        halves.append(np.interp(-0.5, -falling, np.arange(len(flank))))
    # A spike that rises fast and decays slowly is nearly as sharp as its rise.
    half_width = min(np.mean(halves), 1.3 * min(halves))
    return float(max(2 * half_width / FWHM, 0.5))


def reshaped(pulse: Pulse, knots: Floats, resize: bool) -> Pulse:
    """The pulse with new knots, its core measured again, and a stamp that suits that core."""
    new = replace(pulse, knots=knots, core=_core(knots, pulse.core))
    still_suits = 0.75 < new.width / new.scale < 1.33  # the margin keeps it from flickering
    return new.resized() if resize and pulse.is_blob and not still_suits else new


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


def _scale(width: float, ndim: int) -> float:
    """In an image, the nearest half octave, so that tables which depend on it can be kept."""
    return width if ndim == 1 else float(2 ** (round(2 * math.log2(width)) / 2))


def _radius(scale: float, ndim: int, most: int) -> int:
    return min(max(round(tuning(ndim).reach * scale), _LEAST_RADIUS.get(ndim, 2)), most)
