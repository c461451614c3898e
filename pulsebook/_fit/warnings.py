"""The warnings: why the list may be wrong, where, and what to try."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage, signal

from pulsebook._common.checks import Bools, Floats, Ints, Shape, place_text, shape_text
from pulsebook._common.windows import best_window
from pulsebook._fit.caution import Caution
from pulsebook._fit.correlation import roughness
from pulsebook._fit.measure import Objects
from pulsebook._fit.moments import WIDEST_ODD
from pulsebook._fit.noise import Noise
from pulsebook._fit.objects import in_chains
from pulsebook._fit.pulse import FWHM, has_flux
from pulsebook._fit.robust import blurred, local_spread, n_averaged, spread
from pulsebook._fit.samples import Request, Samples
from pulsebook._fit.source_list import SourceFlag, SourceList
from pulsebook._fit.sources import Sources

# A window that holds less than this share of the pulse is too small.
_ENOUGH = 0.8
# A pulse with this share of its light in one pixel looks like a hot one.
_ONE_PIXEL = 0.75
# One whose sum is below this share of its absolute sum is no PSF of an optical telescope.
_CANCELS = 0.3
# One source rules the pulse if it has this share of the S/N of all together.
_RULES = 0.95
# A list is poor if more than this share of it is unclear.
_MOST = 0.6
# A PSF is a guess unless all stars together have this S/N.
_LEAST_SNR = 10.0
# A sky is confused if its lumps raise the noise of a star by this factor. Resampling gives less.
_LUMPY = 2.7
# So is one with this many listed sources in the area of one. A tenth of them are then blends.
_CROWDED = 0.6
# A patch of the residual is all that is connected above this S/N.
_PATCH_EDGE = 2.5
# It matters if it is well above the threshold, and this share as tall as the typical source.
_WELL_ABOVE, _TALL = 1.4, 0.6
# It matters, too, if it covers this many times the area of a star.
_WIDE = 5
# A flagged star may leave a halo that starts at this many times its own height.
_HALO = 4
# All such patches together must hold this share of the listed light.
_NEGLIGIBLE = 0.015
# In a recording, an event matters at this S/N, if it has this share of any source's height nearby.
_LARGE, _FLAW = 10, 0.15
# Waves matter if they are this many times the white noise, and higher than all sources.
_WAVES = 5
# This many of the worst places are named.
_NAMED = 3


def all_warnings(
    rows: SourceList,
    listed: Objects,
    residual: Floats,
    noise: Noise,
    samples: Samples,
    hum: Floats,
    request: Request,
    whole: Shape,
) -> tuple[Caution, ...]:
    """All the warnings. `whole` is the window that would hold the whole pulse."""
    sources = listed.sources
    if residual.ndim == 1:
        is_poor = listed.verdict.is_odd
        of_the_rest = [
            *_missed_events(sources, residual, noise, request),
            *_only_baseline(sources, residual + hum, samples),
        ]
    else:
        is_poor = rows.flags & SourceFlag.SHAPE > 0
        snr = np.abs(_scores(residual, noise, sources.pulse.width))
        of_the_rest = [
            *_confused(sources, noise),
            *_unexplained(rows, sources, residual * noise.usable, snr, request),
            *_lines(listed, residual, request),
        ]
    return (
        *_of_the_pulse(rows, sources, request, whole),
        *poor_fit(rows, is_poor),
        *_worse_than_none(listed.pieces, residual, samples),
        *of_the_rest,
    )


def share_held(stamp: Floats, window: Shape) -> float:
    """How much of a pulse a window holds: of its flux in an image, and of its energy otherwise."""
    power = 1 if stamp.ndim == 2 and has_flux(stamp) else 2
    return float(np.sum(best_window(stamp, window)[0] ** power) / np.sum(stamp**power))


def poor_fit(rows: SourceList, is_unclear: Bools) -> Iterator[Caution]:
    """A warning, if most sources are unclear."""
    sizes = np.abs(rows.stream.amplitudes)
    # In a sound crowd, too, most faint stars lie in the wings of others. But not most of the light.
    if len(rows) > 2 and is_unclear.mean() > _MOST and sizes[is_unclear].sum() > sizes.sum() / 2:
        yield Caution(
            "Most sources overlap or are not of the pulse's shape, so one may have been listed as "
            "several. Give the pulse, or choose a part with sources of one kind that lie apart.",
            "poor fit",
        )


def _worse_than_none(sources: Sources, residual: Floats, samples: Samples) -> Iterator[Caution]:
    """The fit leaves hot pixels out. If they were a source's core, its model may be far off."""
    is_valid = samples.live & ~samples.saturated
    if np.sum(residual[is_valid] ** 2) > np.sum((residual + sources.light)[is_valid] ** 2):
        yield Caution(
            "The sources explain the data worse than the background does alone, so do not trust "
            "their sizes. Give the pulse, or choose another part.",
            "poor fit",
        )


def _confused(sources: Sources, noise: Noise) -> Iterator[Caution]:
    """A crowd that is too dense to resolve passes for smooth noise, and its peaks for stars."""
    if len(sources.shape) > 2:
        return
    if sources.crowding(noise.usable) > _CROWDED:
        yield Caution(
            "The sources are so crowded that many faint ones are blends of several stars. The "
            "errors allow for that, but the fluxes of those are too high.",
            "confusion",
        )
    elif noise.scatter > _LUMPY:
        yield Caution(
            "The sky is uneven on the scale of the pulse, which hides faint sources. If that is a "
            "nebula or a crowd of faint stars, some of its light is in each listed flux.",
            "confusion",
        )


def is_guess(rows: SourceList, request: Request) -> bool:
    """Whether neither the caller nor any source has shown the pulse."""
    least = _LEAST_SNR if len(rows.stream.shape) > 1 else 0
    return request.pulse is None and bool(np.linalg.norm(rows.snr) <= least)


def _of_the_pulse(
    rows: SourceList, sources: Sources, request: Request, whole: Shape
) -> Iterator[Caution]:
    stamp, is_learnt = sources.pulse.centered, request.pulse is None
    if is_guess(rows, request) and request.positions is not None:
        yield Caution(
            "No source is clear enough to show the pulse, so its width is a guess: a FWHM of "
            f"{FWHM * sources.pulse.width:.2g}. Give the pulse, or choose a part with sources.",
            "no pulse",
        )
    if not len(sources):
        return
    # A pulse of a free shape can take in whatever lies beside one bright source.
    is_ruled = not sources.pulse.is_blob and rows.snr.max() > _RULES * np.linalg.norm(rows.snr)
    if is_learnt and (len(sources) == 1 or is_ruled):
        yield Caution(
            "The pulse rests on one source, so a blend, a galaxy or an artefact would look the "
            "same. Give the pulse, or choose a part with more sources.",
            "one source",
        )
    if is_learnt and stamp.ndim == 2 and stamp.max() > _ONE_PIXEL * np.abs(stamp).sum():
        yield Caution(
            "The pulse is about one pixel wide, so the sources may be hot pixels or cosmic rays. "
            "Give the pulse, or choose a part with stars.",
            "one pixel",
        )
    if is_learnt and stamp.ndim == 2 and stamp.sum() < _CANCELS * np.abs(stamp).sum():
        yield Caution(
            "The pulse has about as much negative light as positive, so the fluxes mean little. "
            "If these are stars, an artefact has spoilt it. Give the pulse, or take another part.",
            "cancels",
        )
    if request.window and (held := share_held(stamp, request.window)) < _ENOUGH:
        yield Caution(
            f"The window of {shape_text(request.window)} holds only {held:.0%} of the pulse. "
            f"Leave pulse_size out, or try {max(whole)}.",
            "window",
        )


def _only_baseline(sources: Sources, waves: Floats, samples: Samples) -> Iterator[Caution]:
    """Pulses with no gap between them may pass for hum, or for noise that is smooth."""
    swing, noise = waves[samples.live].std(), roughness(samples.live * waves, 2)
    if swing > max(_WAVES * noise, samples.least_noise, np.abs(sources.amplitudes).max(initial=0)):
        yield Caution(
            f"Waves with an rms of {swing:.3g} were taken for hum or for the baseline. If they "
            "are a train of pulses, give the pulse.",
            "only baseline",
        )


def _missed_events(
    sources: Sources, residual: Floats, noise: Noise, request: Request
) -> Iterator[Caution]:
    """Events of a recording that stand far out of the residual, and are no flaw of a source."""
    width, residual = sources.pulse.width, residual * noise.exact
    tallest = np.zeros(len(residual))
    np.maximum.at(tallest, sources.nearest[:, 0].clip(0, len(tallest) - 1), sources.heights)
    flaws = _FLAW * ndimage.maximum_filter1d(tallest, 2 * sources.pulse.radius + 1)
    snr = np.zeros(len(residual))
    for blur in width, 4 * width:
        smooth = blurred(residual / noise.sky, blur)
        grain = n_averaged(blur, 1)
        sigma = local_spread(smooth, noise.exact, sources.pulse.tuning.noise_box * blur, grain)
        own = np.abs(smooth) / np.maximum(sigma, grain**-0.5)
        snr = np.maximum(snr, own * (np.abs(smooth) * noise.sky > flaws))
    least = max(_LARGE, _WELL_ABOVE * request.min_snr)
    peaks = signal.find_peaks(snr, least, distance=2 * sources.pulse.core_radius)[0]
    if len(peaks):
        places = peaks[np.argsort(-snr[peaks]), None] + request.origin
        count = "One event stands" if len(peaks) == 1 else f"{len(peaks)} events stand"
        yield Caution(
            f"{count} {least:g}σ or more out of the residual, {_near(places)}. Sources there are "
            "missing or wrong, so look at the residual.",
            "unexplained",
            places,
        )


def _scores(residual: Floats, noise: Noise, width: float) -> Floats:
    """The residual at the scale of the pulse, in units of its own spread."""
    scores = blurred(residual * np.sqrt(noise.weights), width)
    least = n_averaged(width, residual.ndim) ** -0.5
    return scores / max(spread(scores[noise.usable]), least)


def _near(places: Ints) -> str:
    """Name the first few places."""
    more = f" and {len(places) - _NAMED} more" if len(places) > _NAMED else ""
    return f"near {', '.join(map(place_text, places[:_NAMED]))}{more}"


def _lines(listed: Objects, residual: Floats, request: Request) -> Iterator[Caution]:
    """Noise on a line of light can pass for stars, and stars on it for a part of it."""
    has_line = np.isin(np.arange(len(listed.sources)), listed.numbers[listed.pieces.is_line])
    sources, is_link = listed.sources, in_chains(listed.sources, residual + listed.pieces.light)
    lines = sources.only(has_line | sources.is_line | is_link)
    if len(lines):
        places = lines.nearest[np.argsort(-np.abs(lines.amplitudes))] + request.origin
        yield Caution(
            f"There is a line of light {_near(places)}, such as a trail, a filament or a bright "
            "star's spike. Faint sources on or near it may be false, and others may be missing.",
            "line",
            places,
        )


def _unexplained(
    rows: SourceList, sources: Sources, residual: Floats, snr: Floats, request: Request
) -> Iterator[Caution]:
    """Light that stands out of the residual, away from the sources that are flagged for it."""
    pulse, area = sources.pulse, n_averaged(sources.pulse.width, residual.ndim)
    heights = np.abs(blurred(residual, pulse.width)) / blurred(pulse.centered, pulse.width).max()
    patches, count = ndimage.label(snr > _PATCH_EDGE, np.ones((3,) * pulse.ndim))
    patches *= _is_away(rows, sources, heights)
    if not patches.any():
        return

    labels = np.arange(1, count + 1)
    clearest = ndimage.maximum(snr, patches, labels) / max(request.min_snr, 5)
    tallest = ndimage.maximum(heights, patches, labels)
    sizes = np.abs(sources.amplitudes) if len(sources) else np.zeros(1)
    typical = np.median(sizes)
    matters = (clearest > _WELL_ABOVE) & (tallest > _TALL * typical)
    matters |= ndimage.sum_labels(patches > 0, patches, labels) > _WIDE * area
    amounts = ndimage.sum_labels(np.abs(residual), patches, labels[matters])
    unsaturated = sources.only(rows.flags & SourceFlag.SATURATED == 0)
    if amounts.sum() <= _NEGLIGIBLE * np.abs(unsaturated.light).sum():
        return

    worst_first = labels[matters][np.argsort(-amounts)]
    places = np.add(ndimage.maximum_position(snr, patches, worst_first), request.origin)
    amount = f"Its sum is {amounts.sum():.3g}"
    if len(sources):
        amount += f", or {amounts.sum() / np.abs(sources.light).sum():.1%} of that of the list"
    yield Caution(
        f"There is light that no source accounts for, {_near(places)}. {amount}. Sources there may "
        "be missing or wrong, so look at the residual.",
        "unexplained",
        places,
    )


def _is_away(rows: SourceList, sources: Sources, heights: Floats) -> Bools:
    """Where a residual of these heights is not already told of by a source and its flags."""
    width = sources.pulse.width
    is_away = np.ones(sources.shape, dtype=bool)
    if not sources.periodic:  # what lies at an edge may be the wing of a source beyond it
        margin = min(round(2 * width), min(sources.shape) // 4)
        is_away = ndimage.minimum_filter(is_away, 2 * margin + 1, mode="constant")
    is_odd = rows.flags & (SourceFlag.SHAPE | SourceFlag.SATURATED) > 0
    for center in sources.nearest:
        is_away[_box(center, 2 * width, sources.shape)] = False
    # A flag speaks for a galaxy's halo, which fades, but not for a trail, which does not.
    odd = sources.only(is_odd)
    own_widths = np.nan_to_num(rows.fwhm[is_odd] / FWHM, nan=WIDEST_ODD * width)
    for center, amplitude, own in zip(odd.nearest, odd.amplitudes, own_widths, strict=True):
        box = _box(center, 8 * own, sources.shape)
        distances = np.linalg.norm(np.mgrid[box].T - center, axis=-1).T
        halo = _HALO * abs(amplitude) * (width / own) ** 2 * np.exp(-distances / own)
        is_away[box] &= heights[box] > halo
    return is_away


def _box(center: Ints, reach: float, shape: Shape) -> tuple[slice, ...]:
    steps = math.ceil(reach)
    return tuple(
        map(slice, np.clip(center - steps, 0, shape), np.clip(center + steps + 1, 0, shape))
    )
