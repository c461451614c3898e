"""The sources: copies of a pulse h, each with a centre c, an amplitude α and an extent C."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from pulsebook._common.checks import Bools, Floats, Ints, Shape
from pulsebook._common.windows import gather, scatter, window_indices
from pulsebook._fit.extents import (
    BOX_SIGMAS,
    WIDEST_EXTENT,
    as_matrices,
    blurred_slopes,
    box_radii,
    clipped,
)
from pulsebook._fit.pulse import Pulse, has_flux, tap_weights
from pulsebook._fit.robust import n_averaged

# However sharp it is, a source takes up the samples of a Gaussian with this σ.
_LEAST_WIDTH = 0.8
# A box reaches this many σ further for each unit of a cusp, as the outskirts grow with it.
_PER_CUSP = 1.5
# A source is wide if its extent's σ is this many widths of the pulse, and this many samples.
_WIDE = 1.5
# A wide source is a line if it is this many times as long as it is broad.
_THIN = 3.0


@dataclass(frozen=True, eq=False)
class Sources:
    """J sources in a signal of this `shape`. The `centers` are fractional indices, (J, ndim).

    A source's *stamp* is the box of samples about it that the pulse covers, flattened. The fit
    does not move the first `n_fixed` sources. The `extents` are (J, ndim, ndim), and 0 for a point.
    The `cusps` give their profiles, and are 0 for a Gaussian. The `kinds` are indices into
    `pulses`: the common `pulse`, and then any `further` ones, whose stamps are of the same size.
    """

    shape: Shape
    periodic: bool
    pulse: Pulse
    centers: Floats
    amplitudes: Floats
    extents: Floats
    cusps: Floats
    kinds: Ints
    n_fixed: int = 0
    further: tuple[Pulse, ...] = ()

    @classmethod
    def points(
        cls, shape: Shape, periodic: bool, pulse: Pulse, centers: Floats, amplitudes: Floats
    ) -> Self:
        extents, cusps = np.zeros((len(centers), len(shape), len(shape))), np.zeros(len(centers))
        kinds = np.zeros(len(centers), np.intp)
        return cls(shape, periodic, pulse, 1.0 * centers, amplitudes, extents, cusps, kinds)

    def __len__(self) -> int:
        return len(self.amplitudes)

    @property
    def pulses(self) -> tuple[Pulse, ...]:
        return self.pulse, *self.further

    def with_pulses(self, pulses: Sequence[Pulse], radius: int | None = None) -> Self:
        """The same sources with these pulses, on stamps of this radius, or else the largest."""
        radius = max(pulse.radius for pulse in pulses) if radius is None else radius
        common, *further = (pulse.on_stamp(radius) for pulse in pulses)
        return replace(self, pulse=common, further=tuple(further))

    def renumbered(self, order: Ints) -> Self:
        """The same sources, with only the pulses of these kinds, and in this order."""
        numbers = np.zeros(len(self.pulses), np.intp)
        numbers[order] = np.arange(len(order))
        pulses = [self.pulses[kind] for kind in order]
        return replace(self, kinds=numbers[self.kinds]).with_pulses(pulses)

    @property
    def core_radius(self) -> int:
        return max(pulse.core_radius for pulse in self.pulses)

    @cached_property
    def is_extended(self) -> Bools:
        return self.extents[:, 0, 0] > 0

    @property
    def blurs(self) -> Floats:
        """The σ of each extent, as the root mean square over its axes."""
        return np.asarray(np.sqrt(np.trace(self.extents, axis1=1, axis2=2) / len(self.shape)))

    @cached_property
    def lengths(self) -> Floats:
        """The σ of each extent along its long axis."""
        lengths, which = np.zeros(len(self)), self.is_extended
        if which.any():
            lengths[which] = np.sqrt(np.linalg.eigvalsh(self.extents[which])[:, -1])
        return lengths

    @property
    def is_wide(self) -> Bools:
        return self.lengths > _WIDE * max(self.pulse.width, 1)

    @property
    def is_line(self) -> Bools:
        breadths = np.sqrt(np.linalg.eigvalsh(self.spreads)[:, 0])
        return np.asarray(self.is_wide & (self.lengths > _THIN * breadths))

    @property
    def reaches(self) -> Floats:
        """How far the core of each source reaches, with its extent."""
        sigmas = BOX_SIGMAS + _PER_CUSP * self.cusps
        return np.asarray(np.hypot(self.core_radius, sigmas * self.lengths))

    @property
    def spreads(self) -> Floats:
        """The covariance of each source's light, if the pulse were a round Gaussian."""
        return self.extents + self.pulse.width**2 * np.eye(len(self.shape))

    @cached_property
    def heights(self) -> Floats:
        """The height of each source's peak, which its extent lowers."""
        areas = np.sqrt(np.linalg.det(self.spreads / self.pulse.width**2))
        return np.asarray(np.abs(self.amplitudes) / areas)

    @property
    def n_unknowns(self) -> int:
        """The most that any source has: α, the coordinates of c, and the free entries of C."""
        ndim = len(self.shape)
        return 1 + ndim + bool(self.is_extended.any()) * ndim * (ndim + 1) // 2

    @property
    def freedom(self) -> float:
        """The pulses'; and for each source an amplitude, a centre, and a half for being chosen."""
        ndim = len(self.shape)
        of_extents = np.count_nonzero(self.is_extended) * (self.n_unknowns - 1 - ndim)
        of_pulses = sum(pulse.freedom for pulse in self.pulses)
        return float(of_pulses + len(self) * (1.5 + ndim) + of_extents)

    @cached_property
    def nearest(self) -> Ints:
        """The sample nearest to each centre."""
        return np.rint(self.centers).astype(np.intp)

    @property
    def offsets(self) -> Floats:
        return self.centers - self.nearest

    @cached_property
    def indices(self) -> Ints:
        """Where each stamp lies in the flattened signal."""
        corners = self.nearest - self.pulse.radius
        return window_indices(corners, self.pulse.shape, self.shape, self.periodic)

    @cached_property
    def stamps(self) -> Floats:
        """h(t − c_j), without any extent, of shape (J, samples in a stamp)."""
        return np.asarray(self.drawn(slopes=False)[0, :, :-1])

    def drawn(self, slopes: bool) -> Floats:
        """The stamps, and perhaps their derivatives by c. Each ends with the zero beyond it."""
        weights = tap_weights(self.offsets, slopes)
        drawn = weights @ self.pulse.taps_and_zero
        for kind, pulse in enumerate(self.further, 1):
            drawn[:, self.kinds == kind] = weights[:, self.kinds == kind] @ pulse.taps_and_zero
        return np.asarray(drawn)

    @property
    def phase_factors(self) -> Floats:
        """A star's flux over that of a centred one. If undersampled, it depends on the offset."""
        if not has_flux(self.pulse.centered):
            return np.ones(len(self))
        return np.asarray(self.stamps.sum(axis=1) / self.pulse.centered.sum())

    @property
    def peak_factors(self) -> Floats:
        """The height of each source over that of a point with its amplitude, as it is drawn."""
        factors = np.ones(len(self))
        for which, _, drawn in self.extended_boxes():
            factors[which] = np.abs(drawn[:, 0]).max(axis=1) / np.abs(self.stamps[which]).max(
                axis=1
            )
        return factors

    @cached_property
    def light(self) -> Floats:
        """Σ_j α_j h_j(t − c_j)."""
        # The stamps take far more memory than their sum, so those of this copy are not kept.
        points = self.only(np.flatnonzero(~self.is_extended))
        light = points.paint(points.amplitudes[:, None] * points.stamps)
        for which, indices, drawn in self.extended_boxes():
            own = self.amplitudes[which, None] * drawn[:, 0]
            light += scatter(indices, own, light.size).reshape(self.shape)
        return light

    def overlaps(self, signal: Floats) -> Floats:
        """Σ_t h_j(t − c_j) · signal(t) for each source, with its extent."""
        sums = np.sum(self.stamps * self.cut(signal), axis=1)
        for which, indices, drawn in self.extended_boxes():
            sums[which] = np.sum(drawn[:, 0] * gather(signal, indices), axis=1)
        return np.asarray(sums)

    def extended_boxes(self, slopes: bool = False) -> Iterator[tuple[Ints, Ints, Floats]]:
        """For each size of box: which extended sources need it, where, and their `in_boxes`."""
        if not self.is_extended.any():
            return
        extended = np.flatnonzero(self.is_extended)
        radii = box_radii(np.maximum(self.reaches[extended], self.pulse.radius), len(self.shape))
        for radius in np.unique(radii):
            which = extended[radii == radius]
            own, box = self.only(which), (2 * radius + 1,) * len(self.shape)
            indices = window_indices(own.nearest - radius, box, self.shape, self.periodic)
            yield which, indices, own.in_boxes(own.nearest, radius, slopes)

    def in_boxes(self, middles: Ints, radius: int, slopes: bool = False) -> Floats:
        """Draw each h_j in a box of its own, as (J, 1, samples in a box).

        With `slopes`, its derivatives by c and by C follow on the second axis.
        """
        pulse, box = self.pulse, (2 * radius + 1,) * len(self.shape)
        corners = middles - radius - (self.nearest - pulse.radius)
        on_stamp = window_indices(corners, box, pulse.shape, periodic=False)
        stamps = self.drawn(slopes)
        on_stamp += stamps.shape[2] * np.arange(len(self))[:, None]
        boxes = stamps.reshape(len(stamps), -1).take(on_stamp, axis=1).transpose(1, 0, 2)
        if not self.is_extended.any():
            return np.asarray(boxes)
        which = self.is_extended
        blurred = blurred_slopes(boxes[which], self.extents[which], self.cusps[which], slopes)
        if self.is_extended.all():
            return blurred
        result = np.zeros((len(self), *blurred.shape[1:]))
        result[:, : boxes.shape[1]] = boxes
        result[self.is_extended] = blurred
        return result

    def stepped(self, steps: Floats, widest: float = math.inf) -> Self:
        """Add a row of changes to each source's α, c and C. No extent's σ exceeds `widest`."""
        ndim, width = len(self.shape), self.pulse.width
        furthest = (width * self.reaches / self.core_radius)[:, None]
        centers = self.centers + np.clip(steps[:, 1 : 1 + ndim], -furthest, furthest)
        if not self.periodic:  # further out, nothing is left to tell its place by
            centers = np.clip(centers, -0.5 - 2 * width, np.array(self.shape) - 0.5 + 2 * width)
        extents, which = self.extents.copy(), self.is_extended
        if which.any():
            wanted = extents[which] + as_matrices(steps[which, 1 + ndim :], ndim)
            widest = min(widest, WIDEST_EXTENT * width)
            extents[which] = clipped(wanted, np.minimum(2 * furthest[which], widest))
        amplitudes = self.amplitudes + steps[:, 0]
        return replace(self, centers=centers, amplitudes=amplitudes, extents=extents)

    @cached_property
    def cores(self) -> Self:
        """The same sources on small stamps, without the pulse's wings and tails."""
        return self.with_pulses(self.pulses, self.core_radius)

    @property
    def is_inside(self) -> Bools:
        """Whether more than a wing of each source lies within the signal."""
        return self.cores.share_on(np.ones(self.shape, dtype=bool)) > 0.25

    def unwrapped(self, among: "Sources") -> Self:
        """A copy. A periodic signal is cut at the widest gap `among` some sources, along each axis.

        Then two sources on either side of an edge have centres as close as they really are.
        """
        if not (self.periodic and len(among)):
            return replace(self)
        places = np.sort(among.centers % self.shape, axis=0)
        gaps = np.diff(places, axis=0, append=places[:1] + self.shape)
        cuts = (places + gaps / 2)[gaps.argmax(axis=0), np.arange(len(self.shape))]
        turns = np.floor((self.centers - cuts) / self.shape) + 1
        return replace(self, centers=self.centers - turns * self.shape)

    def wrapped(self) -> Self:
        """Undo `unwrapped`: in a periodic signal, every centre lies on it again."""
        if not self.periodic:
            return self
        return replace(self, centers=(self.centers + 0.5) % self.shape - 0.5)

    def paint(self, stamps: Floats) -> Floats:
        """Add up one stamp for each source."""
        return scatter(self.indices, stamps, math.prod(self.shape)).reshape(self.shape)

    def cut(self, signal: NDArray[Any]) -> Floats:
        """Cut each source's stamp out of a signal. It is zero beyond an open edge."""
        return gather(signal, self.indices)

    def share_on(self, where: Bools) -> Floats:
        """How much of each source's energy lies on these samples."""
        if not where.any():  # the usual case, which needs no stamps
            return np.zeros(len(self))
        energy = self.stamps**2
        return np.asarray(np.sum(energy * self.cut(where), axis=1) / energy.sum(axis=1))

    def crowding(self, usable: Bools) -> float:
        """The mean number of sources in the area of one."""
        area = n_averaged(max(self.pulse.lobe_width, _LEAST_WIDTH), len(self.shape))
        return float(len(self) * area / max(int(usable.sum()), 1))

    def has_top_on(self, where: Bools) -> Bools:
        """Whether the top of each source lies on these samples."""
        return self.share_on(where) > 0.05

    def at_centers(self, signal: NDArray[Any]) -> NDArray[Any]:
        """Read a signal at the sample nearest to each source."""
        mode: Any = "wrap" if self.periodic else "clip"
        return np.asarray(
            signal.take(np.ravel_multi_index(tuple(self.nearest.T), self.shape, mode))
        )

    def neighbours(self, count: int) -> Ints:
        """For each source: itself, and then up to `count` others, the nearest first."""
        ranks = range(1, min(count + 1, len(self)) + 1)
        return np.asarray(KDTree(self.centers).query(self.centers, ranks)[1])

    def pairs(self, reach: float, strengths: Floats) -> tuple[Ints, Ints]:
        """All pairs within this distance, as the weaker of each and the stronger of each."""
        pairs = KDTree(self.centers).query_pairs(reach, output_type="ndarray")
        weaker, stronger = np.take_along_axis(pairs, strengths[pairs].argsort(axis=1), axis=1).T
        return weaker, stronger

    def only(self, which: Ints | Bools) -> Self:
        if which.dtype == bool and which.all():  # then what has been computed stays
            return self
        return self._with(*(column[which] for column in self._columns))

    def without(self, gone: Ints) -> Self:
        return self.only(np.delete(np.arange(len(self)), gone))

    def like(self, centers: Floats | Ints, amplitudes: Floats, extents: Floats | float = 0) -> Self:
        """Other sources, of the common pulse; by default points."""
        extents = extents + np.zeros((len(centers), *self.extents.shape[1:]))
        cusps, kinds = np.zeros(len(centers)), np.zeros(len(centers), np.intp)
        return self._with(centers.astype(float), amplitudes, extents, cusps, kinds)

    @property
    def _columns(self) -> tuple[NDArray[Any], ...]:
        return self.centers, self.amplitudes, self.extents, self.cusps, self.kinds

    def _with(self, *columns: NDArray[Any]) -> Self:
        centers, amplitudes, extents, cusps, kinds = columns
        own = centers, amplitudes, extents, cusps, kinds
        return type(self)(self.shape, self.periodic, self.pulse, *own, self.n_fixed, self.further)

    def plus(self, *others: "Sources") -> Self:
        columns = zip(self._columns, *(each._columns for each in others), strict=True)
        return self._with(*map(np.concatenate, columns))

    def exchanged(self, gone: Ints, new: Self) -> Self:
        """These sources, with `new` ones in place of some. Only that change is drawn again."""
        result = self.without(gone).plus(new)
        change = new.plus(replace(self.only(gone), amplitudes=-self.amplitudes[gone]))
        vars(result)["light"] = self.light + change.light
        return result

    def merged(self, groups: Ints) -> Self:
        """One source for each group, with the sum, the centroid and the spread of its light."""
        sizes = np.abs(self.amplitudes) + 1e-300
        shares = sizes / np.bincount(groups, sizes)[groups]
        mean = sparse.csr_array((shares, (groups, np.arange(len(self)))))
        centers = mean @ self.centers
        arms = self.centers - centers[groups]
        spreads = self.extents + arms[:, :, None] * arms[:, None]
        extents = (mean @ spreads.reshape(len(self), -1)).reshape(-1, *spreads.shape[1:])
        amplitudes = np.bincount(groups, self.amplitudes).astype(float)
        kinds = np.zeros(len(centers), np.intp)
        return self._with(centers, amplitudes, extents, mean @ self.cusps, kinds)
