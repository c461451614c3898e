"""The warnings: why the list may be wrong, where, and what to try."""

from collections.abc import Iterator

import numpy as np

from pulsebook._common.checks import Bools, Floats, Shape, shape_text
from pulsebook._common.windows import best_window
from pulsebook._fit.judge import Objects
from pulsebook._fit.lists.caution import Caution
from pulsebook._fit.lists.image_warnings import of_image
from pulsebook._fit.lists.recording_warnings import of_recording
from pulsebook._fit.lists.source_list import SourceFlag, SourceList
from pulsebook._fit.noise import Noise
from pulsebook._fit.pulse import FWHM, has_flux
from pulsebook._fit.samples import Request, Samples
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
        of_the_rest = of_recording(sources, residual, noise, samples, hum, request)
    else:
        is_poor = rows.flags & SourceFlag.SHAPE > 0
        of_the_rest = of_image(rows, listed, residual, noise, request)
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
