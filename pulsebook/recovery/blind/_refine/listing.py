"""From stage 3's scene to the list of sources, with the reasons to doubt that list."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from pulsebook._checks import Floats, Shape, shape_text
from pulsebook._windows import best_window
from pulsebook.recovery._core.problem import Problem
from pulsebook.recovery.blind._refine.errors import find_errors
from pulsebook.recovery.blind._refine.noise import Noise
from pulsebook.recovery.blind._refine.scene import Scene
from pulsebook.recovery.blind._refine.shapes import Modes, is_of_odd_shape
from pulsebook.recovery.blind._refine.spectrum import blurred
from pulsebook.recovery.blind._request import Request
from pulsebook.recovery.blind._rows import Rows, allowed, flagged
from pulsebook.recovery.result import SourceFlag
from pulsebook.stream import PulseStream

# A source whose own shape is this share of its pulse, or more, is not of the pulse's shape.
_ODD = 0.2
# A window that is chosen holds this share of the pulse; one that is given should hold the second.
_WHOLE, _ENOUGH = 0.997, 0.8
# Light that no row explains is worth a warning if it has this share of the median row's amplitude.
_BRIGHT = 0.5


def list_sources(problem: Problem, request: Request, scene: Scene, noise: Noise) -> Rows:
    """The sources above the threshold, in the user's units, with errors, flags and warnings."""
    modes, stamp = (
        Modes(scene.pulse, noise.spectrum),
        scene.pulse.centred.reshape(scene.pulse.shape),
    )
    errors = find_errors(scene, noise, modes)
    is_odd = is_of_odd_shape(scene)
    snr = np.sqrt(errors.scores)
    if len(scene.shape) == 1 and len(scene):
        snr = np.minimum(
            snr,
            np.abs(scene.amplitudes)
            * np.hypot(1, scene.records["misfit"])
            / _clutter(scene, noise, modes, is_odd),
        )
    # Of a source beyond the edge only a wing shows, which says little about its place or height.
    energy = scene.pulse.centred @ scene.pulse.centred
    is_inside = np.vecdot(scene.stamps**2, scene.cut(np.ones(len(noise.usable)))) > 0.25 * energy
    is_listed = is_inside & (snr >= request.min_snr)

    pulse, corner = best_window(stamp, request.window or _whole_window(stamp, scene.shape))
    stream = PulseStream(
        scene.shape,
        scene.nearest - scene.pulse.radius + corner,
        problem.scale * scene.amplitudes,
        pulse,
        periodic=scene.periodic,
    )
    clipped = scene.cut(1.0 * noise.artefacts.clipped) @ scene.pulse.centred**2
    flags = np.where(clipped > 0.05 * energy, SourceFlag.SATURATED, SourceFlag.SHAPE * is_odd)
    relative = np.hypot(errors.amplitudes / scene.amplitudes, scene.pulse.size_error)
    rows = Rows(
        stream,
        scene.centres - scene.nearest,
        relative * np.abs(stream.amplitudes),
        errors.centres,
        snr,
        flags,
    )
    rows = allowed(flagged(rows, noise.usable).only(is_listed), problem)

    held = _share(pulse, stamp)
    warnings = _warnings(
        problem, request, scene.noting(score=snr**2), noise, modes, rows, is_listed, held
    )
    return replace(rows, warnings=tuple(warnings))


def _clutter(scene: Scene, noise: Noise, modes: Modes, is_odd: NDArray[np.bool_]) -> float:
    """The r.m.s. amplitude that the matched filter reads in all that is not the main pulses.

    In a recording, other cells may fire at any time, and the baseline has kinks. That noise is far
    from Gaussian, so its full r.m.s., peaks included, is what a spike must stand out from.
    """
    sizes = np.abs(scene.amplitudes) * np.hypot(1, scene.records["misfit"])
    is_small = sizes < 0.4 * np.quantile(sizes, 0.5, weights=sizes**2, method="inverted_cdf")
    stamps = (~is_odd | is_small)[:, None] * scene.own
    rest = noise.residual(scene) + noise.spectrum.whiten(scene.paint(stamps), scene.shape)
    rms = math.sqrt(np.mean(_matched(rest, scene, modes) ** 2))
    # The kinks of a baseline, which the spectrum does not foresee, are a share of its swings.
    swings = noise.sky - blurred(noise.sky, scene.shape, 10 * scene.pulse.width)
    rms = max(rms, 0.15 * float(swings.std()))
    # Small events that are plainly not the pulse show how large such events can be.
    is_upside_down = (
        np.sign(scene.amplitudes)[:, None] != np.sign(scene.amplitudes[~is_small])
    ).all(axis=1)
    others = np.sort(sizes[is_small & scene.is_sure & (is_odd | is_upside_down)])
    return max(rms, 0.35 * others[-2] if len(others) > 1 else 0, 1e-300)


def _matched(whitened: Floats, scene: Scene, modes: Modes) -> Floats:
    """The amplitude of the pulse that best fits a whitened signal at each sample."""
    return scene.slide(whitened, modes.template / (modes.template @ modes.template))


def _warnings(
    problem: Problem,
    request: Request,
    scene: Scene,
    noise: Noise,
    modes: Modes,
    rows: Rows,
    is_listed: NDArray[np.bool_],
    held: float,
) -> Iterator[str]:
    """Say each reason why the list may be wrong, and what to try."""
    norm = np.linalg.norm(modes.template)
    typical = float(np.median(np.abs(rows.stream.amplitudes))) if len(rows) else 0.0
    typical /= problem.scale * np.linalg.norm(scene.pulse.centred)
    # What no row accounts for: the residual, and sources that were fitted but are not listed.
    unlisted = scene.only(~is_listed & (scene.scores < request.min_snr**2) & ~scene.is_sure)
    rest = noise.residual(scene) + noise.spectrum.whiten(unlisted.light, scene.shape)
    left = np.abs(_matched(rest, scene, modes))
    explained = np.abs(
        _matched(noise.spectrum.whiten(scene.only(is_listed).light, scene.shape), scene, modes)
    )
    box = 2 * math.ceil(4 * scene.pulse.width) + 1
    left[left < ndimage.maximum_filter(explained.reshape(scene.shape), box).ravel()] = 0
    if not scene.periodic:  # a source just beyond an edge is none of this list's business
        inside = np.ones(scene.shape)
        left *= ndimage.minimum_filter(inside, box // 2 | 1, mode="constant").ravel()
    if not noise.view.photon and left.max() > max(
        2 * max(request.min_snr, 5) / norm, _BRIGHT * typical
    ):
        place = np.unravel_index(left.argmax(), scene.shape)
        where = f"sample {place[0]}" if len(place) == 1 else f"({', '.join(map(str, place[::-1]))})"
        yield (
            f"There is bright light near {where}, counted from the start of these data, that no row accounts for. Look at "
            "the residual there; if it is an artefact or a source of another kind, mask it or leave it out."
        )
    if len(rows) > 2 and np.count_nonzero(rows.flags & SourceFlag.SHAPE) > len(rows) / 2:
        yield (
            "Most sources are not of the pulse's shape, so they may share none. Give the pulse, "
            "or choose a part with one kind of source."
        )
    if request.pulse is None and np.count_nonzero(is_listed) == 1:
        yield (
            "The pulse rests on one source, so a blend, a galaxy or an artefact would look the same. "
            "Give the pulse, or choose a part with more sources."
        )
    if len(rows) and request.window and held < _ENOUGH:
        stamp = scene.pulse.centred.reshape(scene.pulse.shape)
        yield (
            f"The window of {shape_text(request.window)} holds only {held:.0%} of the pulse. "
            f"Leave pulse_size out, or try {max(_whole_window(stamp, scene.shape))}."
        )


def _share(part: Floats, whole: Floats) -> float:
    """How much of a pulse a part holds: of its flux in an image, and of its energy otherwise."""
    power = 1 if whole.ndim == 2 and whole.sum() > 0.5 * np.abs(whole).sum() else 2
    return float(np.sum(part**power) / np.sum(whole**power))


def _whole_window(stamp: Floats, shape: Shape) -> Shape:
    """The smallest window that holds the whole pulse."""
    side = min(5, len(stamp))
    while (
        side < len(stamp)
        and abs(1 - _share(best_window(stamp, (side,) * stamp.ndim)[0], stamp)) > 1 - _WHOLE
    ):
        side += 2 * max(side // 40, 1)
    if stamp.ndim == 1:  # the last thousandths of the energy are still tails that show in a plot
        side = 2 * round(0.7 * side) + 1
    return tuple(min(side, len(stamp), length) for length in shape)
