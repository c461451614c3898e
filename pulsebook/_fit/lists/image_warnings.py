"""The warnings of an image: crowds, lines, and light that no source explains."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from pulsebook._common.checks import Bools, Floats, Ints, Shape
from pulsebook._fit.correlation import filtered
from pulsebook._fit.images import in_chains
from pulsebook._fit.judge import Objects
from pulsebook._fit.lists.caution import Caution, near_text
from pulsebook._fit.lists.moments import WIDEST_ODD
from pulsebook._fit.lists.source_list import SourceFlag, SourceList
from pulsebook._fit.noise import Noise
from pulsebook._fit.pulse import FWHM
from pulsebook._fit.robust import blurred, n_averaged, spread
from pulsebook._fit.samples import Request
from pulsebook._fit.sources import Sources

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


def of_image(
    rows: SourceList, listed: Objects, residual: Floats, noise: Noise, request: Request
) -> Iterator[Caution]:
    scores = filtered(listed.sources, residual * np.sqrt(noise.weights))
    snr = np.abs(scores) / max(spread(scores[noise.usable]), 1)
    yield from _confused(listed.sources, noise)
    yield from _unexplained(rows, listed.sources, residual * noise.usable, snr, request)
    yield from _lines(listed, residual, request)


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


def _lines(listed: Objects, residual: Floats, request: Request) -> Iterator[Caution]:
    """Noise on a line of light can pass for stars, and stars on it for a part of it."""
    has_line = np.isin(np.arange(len(listed.sources)), listed.numbers[listed.pieces.is_line])
    sources, is_link = listed.sources, in_chains(listed.sources, residual + listed.pieces.light)
    lines = sources.only(has_line | sources.is_line | is_link)
    if len(lines):
        places = lines.nearest[np.argsort(-np.abs(lines.amplitudes))] + request.origin
        yield Caution(
            f"There is a line of light {near_text(places)}, such as a trail, a filament or a "
            "bright star's spike. Faint sources on or near it may be false, and others may be "
            "missing.",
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
        f"There is light that no source accounts for, {near_text(places)}. {amount}. Sources there "
        "may be missing or wrong, so look at the residual.",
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
