"""Turn fitted sources into the list: on the grid, with a window for the pulse, and with flags."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from pulsebook._common.checks import Bools, Floats, Ints, Shape
from pulsebook._common.windows import best_window, core_center
from pulsebook._fit.errors import measured_share
from pulsebook._fit.judge import Objects
from pulsebook._fit.lists.light import with_own_light
from pulsebook._fit.lists.source_list import LOST, SourceFlag, SourceList, place_flags
from pulsebook._fit.lists.warnings import share_held
from pulsebook._fit.noise import Noise
from pulsebook._fit.pulse import FWHM, Pulse
from pulsebook._fit.samples import Samples
from pulsebook._fit.sources import Sources
from pulsebook.stream import PulseStream

# A window that is chosen holds this share of the pulse.
_WHOLE = 0.997
# A galaxy's outskirts fade into the background, so its flux is uncertain by this share.
_OUTSKIRTS = 0.08
# So is this share of the light that only the model of a star has, if the star fits. If it does not
# fit, all that light is uncertain.
_EXTRAPOLATED = 0.15


def pixel_flags(sources: Sources, samples: Samples, noise: Noise) -> Ints:
    """The flags that the samples under each source cause."""
    return np.asarray(
        SourceFlag.EDGE * (sources.share_on(np.ones(samples.shape, dtype=bool)) < 1 - LOST)
        | SourceFlag.MASKED * (sources.share_on(~noise.usable & ~samples.saturated) > LOST)
        | SourceFlag.SATURATED * sources.has_top_on(samples.saturated)
    )


def tabulate(
    objects: Objects,
    residual: Floats,
    samples: Samples,
    noise: Noise,
    window: Shape,
    confusion: float,
    shows: Bools | None = None,
) -> SourceList:
    """Put the objects on the grid, with the pulse cut to a window."""
    verdict, shares = objects.verdict, measured_share(objects.sources, residual, noise)
    shows = np.ones(len(shares), dtype=bool) if shows is None else shows
    sources, widths, apertures = with_own_light(objects, residual, samples, noise, shows)
    pulse, middle, center = in_window(sources.pulse, window)
    further, shifts = _further_pulses(sources, center - middle)
    sources = replace(sources, centers=sources.centers + shifts[sources.kinds, None])
    # The size of a star is its flux, and that of a spike its height, which an extent lowers.
    factors = sources.phase_factors if residual.ndim > 1 else sources.peak_factors
    corners, amplitudes = sources.nearest - middle, sources.amplitudes * factors
    stream = PulseStream(samples.shape, corners, amplitudes, pulse, periodic=samples.periodic)

    norm = np.linalg.norm(pulse) * (factors if residual.ndim == 1 else 1)
    flags = place_flags(stream, ~noise.usable & ~samples.saturated, verdict.errors[:, 0] * norm)
    # Pieces that hold little of an object's light do not change its shape.
    largest = np.zeros(len(sources))
    np.maximum.at(largest, objects.numbers, np.abs(objects.pieces.amplitudes))
    is_odd = verdict.is_odd | sources.is_extended | (sources.kinds > 0)
    is_odd |= objects.is_compound & (
        largest < (1 - _OUTSKIRTS) * np.abs(objects.sources.amplitudes)
    )
    is_saturated = sources.has_top_on(samples.saturated)
    flags |= np.where(is_saturated, SourceFlag.SATURATED, SourceFlag.SHAPE * is_odd)

    # With part of its core missing or shared, a source's flux does depend on the pulse's shape.
    shares = np.where(flags, 1, shares)
    of_fit = verdict.errors[:, 0] * shares
    in_crowd = np.hypot(of_fit, confusion)
    own_errors = norm * np.hypot(in_crowd, _model_errors(objects, is_odd, samples, noise))
    return SourceList(
        stream=stream,
        offsets=sources.offsets,
        amplitude_errors=np.hypot(own_errors, sources.pulse.size_error * stream.amplitudes),
        statistical_errors=own_errors,
        position_errors=verdict.errors[:, 1:] * (in_crowd / of_fit)[:, None],
        snr=verdict.snr / shares,
        flags=flags,
        chi2=verdict.chi2,
        fwhm=FWHM * widths,
        extents=FWHM * sources.blurs,
        kinds=sources.kinds,
        aperture_fluxes=apertures,
        pulse_center=center,
        further_pulses=further,
    )


def _further_pulses(sources: Sources, common: Floats) -> tuple[tuple[Floats, ...], Floats]:
    """Each further pulse that is listed, centred on its middle sample.

    Also return how far the centre of each kind lies from that of the first. That one is `common`
    samples from the middle of its stamp.
    """
    pulses, shifts = [], [0.0]
    for pulse in sources.further[: sources.kinds.max(initial=0)]:
        _, middle, center = in_window(pulse, pulse.shape)
        (shift,) = center - middle
        centered = ndimage.shift(pulse.centered, -shift)
        lit = np.flatnonzero(np.abs(centered) > 1 - _WHOLE) - pulse.radius
        cut = pulse.radius - min(np.abs(lit).max(), (sources.shape[0] - 1) // 2)
        centered = centered[cut : len(centered) - cut]
        pulses.append(centered / np.linalg.norm(centered))
        shifts.append(shift - common[0])
    return tuple(pulses), np.array(shifts)


def _model_errors(objects: Objects, is_odd: Bools, samples: Samples, noise: Noise) -> Floats:
    """The error of each amplitude from light that no sample shows."""
    sources = objects.sources
    if len(samples.shape) == 1:
        return np.zeros(len(sources))
    sizes = np.abs(sources.stamps)
    hidden = np.sum(sizes * sources.cut(~noise.exact), axis=1) / sizes.sum(axis=1)
    of_top = hidden * np.where(is_odd, 1, _EXTRAPOLATED)
    of_outskirts = _OUTSKIRTS * np.minimum(sources.blurs / sources.pulse.width, 1)
    return np.asarray(np.abs(sources.amplitudes) * np.hypot(of_top, of_outskirts))


def in_window(pulse: Pulse, window: Shape) -> tuple[Floats, Ints, Floats]:
    """The pulse's samples; and as indices there, its stamp's middle and the point of a source."""
    samples, corner = best_window(pulse.centered, window)
    middle = pulse.radius - corner
    if pulse.anchor is not None:
        return samples, middle, middle + pulse.anchor
    width = pulse.width if pulse.ndim == 1 else None
    return samples, middle, core_center(samples, near=middle, width=width)


def light_within(sources: Sources, window: Shape | None) -> Floats:
    """The light of the sources; if a window was given, only that which lies within it."""
    if window is None:
        return sources.light
    corner = best_window(sources.pulse.centered, window)[1]
    steps = np.indices(sources.pulse.shape).reshape(len(window), -1).T - corner
    is_within = np.all((steps >= 0) & (steps < window), axis=1)
    is_plain = ~sources.is_extended & (sources.kinds == 0)
    points, others = sources.only(is_plain), sources.only(~is_plain)
    return points.paint(points.amplitudes[:, None] * points.stamps * is_within) + others.light


def whole_window(stamp: Floats, shape: Shape) -> Shape:
    """The smallest window that holds the whole pulse."""
    side = min(5, len(stamp))
    while side < len(stamp) and abs(1 - share_held(stamp, (side,) * stamp.ndim)) > 1 - _WHOLE:
        side += 2 * max(side // 40, 1)
    if stamp.ndim == 1:  # the last thousandths of the energy are still tails that show in a plot
        side = 2 * round(0.7 * side) + 1
    return tuple(min(side, len(stamp), length) for length in shape)
