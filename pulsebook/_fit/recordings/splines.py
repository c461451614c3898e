"""What a recording's pulse may be: a spline whose knots spread out, so that a tail costs little.

The data set how large its parts may be, first place by place and then frequency by frequency.
So a faint pulse stays smooth, and an echo of six cycles needs only a dozen numbers.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import fft, linalg, ndimage, signal

from pulsebook._common.checks import Floats, Ints
from pulsebook._fit.pulse import Pulse, at_knots, flank_width, knot_places

# The closest knots are this many σ of the sharpest lobe apart, and at least so many samples.
_STEP, _LEAST_STEP = 0.45, 0.6
# They spread out beyond this many. More draws a longer ringing, and takes longer.
_EVEN = 14.0
# Beyond its room, a pulse has this share of the knots: enough for a tail, but not for a neighbour.
_BEYOND = 0.15
# A part of the pulse stays if it shows this many times the power of noise. Less lets in more noise.
_RELEVANT = 1.7
# Neighbouring parts are judged together, by a Gaussian of this many.
_POOLED = 1.5
# At first, a pulse may have this share of its peak's power at any place.
_OPEN = 0.01
# A knot is left out unless the data decide this share of those about it.
_UNUSED = 0.02
# A stamp ends where its pulse stays below this share of the peak.
_FADED = 1e-4


@dataclass(frozen=True, eq=False)
class Splines:
    """The B-splines that are added to a `base`, to draw this `pulse` again on its stamp.

    They are `step` apart at the lag `middle`, and sparse beyond the `room` that neighbours leave.
    """

    pulse: Pulse
    base: Floats
    middle: float
    step: float
    room: float

    @classmethod
    def of(cls, pulse: Pulse, reach: int, room: float, guess: Pulse | None) -> Self:
        """A `guess` is the base, so it changes only as far as the data demand."""
        pulse, lags = pulse.on_stamp(reach), knot_places(reach, 1)[0]
        slopes = np.gradient(pulse.knots, lags)
        sharpest = np.sqrt(1.5 * np.sum(slopes**2) / np.sum(np.gradient(slopes, lags) ** 2))
        base = np.zeros_like(lags) if guess is None else guess.on_stamp(reach).knots
        middle = np.average(lags, weights=slopes**4)
        return cls(pulse, base, middle, max(_STEP * sharpest, _LEAST_STEP), room)

    def _counted(self, lags: Floats) -> Floats:
        """How many knots lie between the middle and each lag."""
        lags = lags - self.middle
        lags = (1 - _BEYOND) * self.room * np.tanh(lags / self.room) + _BEYOND * lags
        return np.asarray(_EVEN * np.arcsinh(lags / (_EVEN * self.step)))

    @cached_property
    def numbers(self) -> Floats:
        first, last = self._counted(self.pulse.radius * np.array([-1.0, 1.0]))
        return np.arange(np.ceil(first) + 2, last - 2)  # so the pulse ends without a step

    def __len__(self) -> int:
        return len(self.numbers)

    def at(self, lags: Floats) -> tuple[Ints, Floats]:
        """The four splines that count at each lag, and their values."""
        whole, after = np.divmod(self._counted(lags) - self.numbers[0], 1)
        before = 1 - after
        outer = np.array([before * before * before, after * after * after]) / 6
        inner = 2 / 3 - np.array([after, before]) ** 2 + 3 * outer[::-1]
        which = np.add.outer([-1, 2, 0, 1], whole.astype(np.intp))
        values = np.concatenate([outer, inner]) * ((which >= 0) & (which < len(self)))
        return which.clip(0, len(self) - 1), values

    @property
    def rough_weights(self) -> Floats:
        places = self._counted(knot_places(self.pulse.radius, 1)[0])
        return np.interp(self.numbers, places, self.pulse.knots - self.base)

    def knots(self, weights: Floats) -> Floats:
        which, values = self.at(knot_places(self.pulse.radius, 1)[0])
        return np.asarray(self.base + ndimage.spline_filter1d(np.sum(weights[which] * values, 0)))


def posterior(gram: Floats, splines: list[Splines]) -> tuple[Floats, list[Pulse]]:
    """The weights of all splines, and the pulses. The last column of `gram` is that of the data."""
    if not splines:
        return np.zeros(0), []
    gram, projections = gram[:-1, :-1], gram[:-1, -1]
    ends = np.cumsum([len(each) for each in splines])
    parts = [slice(end - len(each), end) for end, each in zip(ends, splines, strict=True)]
    weights = np.concatenate([each.rough_weights for each in splines])
    if len(splines) > 1:  # each prior is measured with the other pulses as this first fit has them
        weights = np.linalg.solve(gram + np.diag(1 / (weights**2 + _OPEN)), projections)
    priors = []
    for own, part in zip(splines, parts, strict=True):
        block = gram[part, part]
        left = projections[part] - gram[part] @ weights + block @ weights[part]
        priors.append(_prior(block, left, own.rough_weights))

    shapes = linalg.block_diag(*priors)
    precision = _with_prior(shapes.T @ gram @ shapes)
    covariance = np.linalg.inv(precision)
    weights = shapes @ (covariance @ (projections @ shapes))
    pulses = []
    for own, part in zip(splines, parts, strict=True):
        is_own = shapes[part].any(axis=0)
        which, values = own.at(np.zeros(()))
        at_top, knots = values @ shapes[part][which], own.knots(weights[part])
        learnt = replace(
            own.pulse,
            knots=knots,
            freedom=float(np.sum(1 - covariance.diagonal()[is_own])),
            price=float(np.linalg.slogdet(precision[is_own][:, is_own])[1]),
            size_error=float(np.sqrt(abs(at_top @ covariance @ at_top))),
        )
        pulses.append(learnt if knots.any() else own.pulse)
    return weights, pulses


def _prior(gram: Floats, projections: Floats, rough: Floats) -> Floats:
    """The shapes that the pulse may be made of, as columns, each of its likely size."""
    envelope, shares = _relevance(gram, projections, _pooled(rough**2) + _OPEN)
    is_used = _pooled(shares) > _UNUSED
    cosines = np.zeros((len(gram), np.count_nonzero(is_used)))
    if not is_used.any():
        return cosines
    cosines[is_used] = fft.idct(np.eye(cosines.shape[1]), axis=0, norm="ortho")
    shapes = envelope[:, None] * cosines
    spectrum, _ = _relevance(shapes.T @ gram @ shapes, projections @ shapes, np.ones(is_used.sum()))
    return np.asarray(shapes * spectrum)


def _relevance(gram: Floats, projections: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The prior σ of each weight that suits the data; and the share of it that the data decide.

    This is automatic relevance determination, by the rule of MacKay (1992).
    """
    for _ in range(3):
        sizes = np.sqrt(variances) + 1e-12
        covariance = np.linalg.inv(_with_prior(sizes[:, None] * gram * sizes))
        weights, shares = sizes * (covariance @ (sizes * projections)), 1 - covariance.diagonal()
        variances = _pooled(weights**2) / (_RELEVANT * _pooled(np.abs(shares)) + 1e-9)
    return np.sqrt(variances), shares


def _with_prior(gram: Floats) -> Floats:
    """For weights whose prior σ is 1. Without noise, rounding would make the sum singular."""
    return np.asarray(gram + np.diag(1 + 1e-10 * np.abs(gram.diagonal())))


def _pooled(values: Floats) -> Floats:
    return np.asarray(ndimage.gaussian_filter1d(values, _POOLED))


def recentred(pulse: Pulse, may_move: bool = True) -> tuple[Pulse, int, float]:
    """The pulse with a peak of 1 in the middle of its stamp; and where and how high that was."""
    # Of the tall peaks, the sharpest counts. So a heartbeat is timed by its R wave.
    sizes = np.pad(np.abs(pulse.centered), 1)
    peaks = signal.find_peaks(sizes, sizes.max() / 2)[0]
    widths = signal.peak_widths(
        sizes, peaks, prominence_data=(sizes[peaks], 0 * peaks, 0 * peaks + len(sizes) - 1)
    )[0]
    shift = may_move * (int(peaks[np.argmax(sizes[peaks] ** 2 / widths)]) - 1 - pulse.radius)
    height = pulse.centered[pulse.radius + shift]
    knots = np.roll(np.pad(pulse.knots, 2 * abs(shift)), -2 * shift) / height
    middle = len(knots) // 2
    width = max(flank_width(at_knots(knots), middle) / 2, 0.5)
    return faded(replace(pulse, knots=knots, scale=width, is_blob=False)), shift, height


def faded(pulse: Pulse) -> Pulse:
    """The pulse on no more stamp than it needs."""
    furthest = np.abs(knot_places(pulse.radius, 1)[0][np.abs(pulse.knots) > _FADED]).max()
    return pulse.on_stamp(int(max(furthest, 4 * pulse.width)) + 1)
