"""Follow one list of stars from frame to frame: the spikes are shared, and the amplitudes free.

A *view* is what is known of a frame: its pixels, or from M measurements their back-projection.
A *motion* is a 3×3 matrix that takes (y, x, 1) in the stars' list to a frame's own pixels.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from pulsebook import _fit
from pulsebook._common.checks import Floats, Ints
from pulsebook._fit import Model, Request, Samples, SourceFlag
from pulsebook._fit.errors import find_errors, measured_share
from pulsebook._fit.images import fit_noise
from pulsebook._fit.lists.forced import has_data, with_fixed_sources
from pulsebook._fit.lists.table import in_window, pixel_flags
from pulsebook._fit.noise import Noise
from pulsebook._fit.robust import blurred, mesh_median, spread
from pulsebook._fit.solve import fit_sources
from pulsebook._fit.sources import Sources
from pulsebook.simulation._measure import measure
from pulsebook.stream import PulseStream

# The field is recognised by this many of its brightest stars, among this many peaks of a view.
N_GUIDES, _MOST_PEAKS = 10, 300
# A peak can be a certain star if it is within this factor of that star's usual height.
_MOST_CHANGE = 10
# The angle in radians by which a field may well turn between frames. More trusts a few stars more.
_USUAL_TURN = 0.05
# The rounds of a frame's fit. From measurements it takes more, as each round cleans the view.
_ROUNDS, _MEASURED_ROUNDS = 3, 6
# A frame whose pulse differs from the shared one by more than this share learns its own afresh.
_NEW_SEEING = 0.05
# From M measurements, at most M over this many stars are listed, or their fit would not settle.
_MEASUREMENTS_PER_STAR = 8
# A field stands still if its bright stars move by less than this many pixels.
_STILL = 0.3


class Photometry(NamedTuple):
    """What the fit of one frame gives.

    `sky_errors` are the part of the `errors` that the sky causes. `light` is the last view less its
    sky level, with NaN for bad pixels.
    """

    motion: Floats
    light: Floats
    fluxes: Floats
    errors: Floats
    sky_errors: Floats
    flags: Ints


def moved(motion: Floats, places: Floats) -> Floats:
    return places @ motion[:2, :2].T + motion[:2, 2]


def shift(step: Floats | Ints) -> Floats:
    return np.array([[1.0, 0, step[0]], [0, 1, step[1]], [0, 0, 1]])


def best_motion(places: Floats, targets: Floats, errors: Floats) -> Floats:
    """The shift, turn and change of scale that take places to targets, by least squares."""
    old, new, weights = places @ [1, 1j], targets @ [1, 1j], errors**-2.0
    middle, step = np.average(old, weights=weights), np.average(new - old, weights=weights)
    arms = old - middle
    # As complex numbers, to turn and to scale is to multiply.
    change = np.vdot(arms, weights * (new - old)) / (weights @ np.abs(arms) ** 2 + _USUAL_TURN**-2)
    factor, step = 1 + change, step - change * middle
    return np.array(
        [[factor.real, -factor.imag, step.real], [factor.imag, factor.real, step.imag], [0, 0, 1]]
    )


def viewer(
    samples: Samples, count: int | None, seed: int, pattern: Floats | float = 0.0
) -> Callable[[Floats], Samples]:
    """Measure a frame. Return a function that makes a view, less the pattern, from a guess."""
    if count is None:
        samples = replace(samples, values=samples.values - pattern, known=samples.live)
        return lambda guess: samples
    masked = np.where(samples.known, samples.values, np.nan)
    phi, y = measure(masked, min(count, int(samples.known.sum())), sensing="fast", rng=seed)
    of_sky = phi @ np.ones(masked.size)

    def view(guess: Floats) -> Samples:
        misses = y - phi @ (guess + pattern).ravel()
        sky = of_sky @ misses / (of_sky @ of_sky)
        step = (phi.T @ (misses - sky * of_sky)).reshape(guess.shape)
        return Samples(guess + sky + step, samples.known, saturation=samples.saturation)

    return view


def listed_stars(
    samples: Samples, count: int | None, earlier: Sources | None = None
) -> tuple[Sources, Ints]:
    """Find the stars and the pulse of an image. Also return the flags that hold in any frame."""
    request, start = Request(n_spikes=count and count // _MEASUREMENTS_PER_STAR + 1), None
    if earlier is not None:
        corners, pulse = np.rint(earlier.centers) - earlier.pulse.radius, earlier.pulse.centered
        start = PulseStream(samples.shape, corners, earlier.amplitudes, pulse, periodic=False)
    model = _fit.fit(samples, request, start)
    found = _fit.list_sources(model, samples, request)[0]
    found = found.only(found.sizes > 0)
    pulse, middle, _ = in_window(model.sources.pulse, found.stream.pulse.shape)
    centers = found.stream.positions + found.offsets + middle
    amplitudes = found.stream.amplitudes / np.linalg.norm(pulse)
    stars = model.sources.like(centers, amplitudes)
    return stars, found.flags & (SourceFlag.BLENDED | SourceFlag.SHAPE).value


def core_offset(stars: Sources) -> Floats:
    """From a star's centre in the fit to the centroid of its core, which is what users see."""
    _, middle, centroid = in_window(stars.pulse, stars.pulse.shape)
    return centroid - middle


def find_field(view: Samples, stars: Sources) -> tuple[float, Floats]:
    """The motion that puts the brightest stars on peaks of a view, after the share that it hits.

    The share is 0 unless most of those stars are hit, or else most of the peaks.
    """
    width = max(stars.pulse.width, 1)
    light = view.known * (view.values - mesh_median(view.values, view.known, 16 * width))
    heights = 2 * blurred(light, width)
    is_peak = heights == ndimage.maximum_filter(heights, 3)
    peaks = np.argwhere(is_peak & (heights > 4 * spread(heights[view.known])))
    peaks = peaks[np.argsort(-heights[*peaks.T])[:_MOST_PEAKS]]
    guides = stars.only(np.argsort(-stars.amplitudes)[:N_GUIDES])
    if not len(peaks):
        return 0, np.eye(3)

    # Each pair of a star and a peak proposes a shift. Of equals, the pair most alike wins.
    steps = (peaks - guides.centers[:, None]).reshape(-1, 2)
    unlike = np.abs(np.log(heights[*peaks.T] / np.abs(guides.amplitudes[:, None]))).ravel()
    distances, nearest = KDTree(peaks).query(guides.centers + steps[:, None])
    hits = (distances < 1 + width) & (unlike < np.log(_MOST_CHANGE))[:, None]
    best = np.lexsort([unlike, -hits.sum(axis=1)])[0]
    hit = hits[best]
    if 2 * hit.sum() <= min(len(guides), len(peaks)):
        return 0, np.eye(3)
    places, targets = guides.centers[hit], peaks[nearest[best, hit]]
    motion = best_motion(places, targets, np.full(len(places), 0.5))
    # Peaks lie on whole pixels, so a smaller motion is left to the fit.
    return hit.mean(), motion if np.abs(moved(motion, places) - places).max() > 1 else np.eye(3)


def fit_frame(
    samples: Samples, stars: Sources, motion: Floats, pattern: Floats, count: int | None, seed: int
) -> Photometry:
    """Fit the stars' amplitudes, their common motion, and any change of the pulse.

    `pattern` is steady light that the stars do not explain. `count` is M, or None.
    """
    look = viewer(samples, count, seed, pattern)
    placed = replace(stars, centers=moved(motion, stars.centers))
    guess, request = placed.light, Request(pulse=stars.pulse.centered, adapt=True)
    view = look(guess)
    sky = _fit.first_model(replace(view, values=view.values - placed.light), request)
    light = view.values - sky.background.values
    # The stars go first. Otherwise the background would take up part of their change.
    placed = fit_sources(placed, light, fit_noise(view, light - placed.light, placed))
    model = replace(sky, sources=placed, guess=stars.pulse)
    for number in range(_ROUNDS if count is None else _MEASURED_ROUNDS):
        if number and count:
            guess = _next_guess(guess, model, view, count)
            view = look(guess)
        # Each star moves freely for a moment, to show how they have all moved.
        model = replace(model, sources=replace(model.sources, n_fixed=0))
        model = _fit.adapted(model, view)
        if model.sources.pulse.distance(stars.pulse) > _NEW_SEEING:
            model = replace(model, guess=None)
        noise = fit_noise(view, model.residual(view), model.sources)
        motion = _common_motion(moved(motion, stars.centers), model.sources, noise) @ motion
        places = moved(motion, stars.centers)
        is_seen = has_data(model.sources, view, places)
        model = replace(model, sources=model.sources.only(np.arange(0)))
        model = with_fixed_sources(model, view, noise, places[is_seen])[0]

    sources, residual = model.sources, model.residual(view)
    columns, flags = np.full((3, len(stars)), np.nan), np.full(len(stars), SourceFlag.NO_DATA.value)
    if is_seen.any():
        errors = find_errors(sources, noise).marginal[:, 0] * measured_share(
            sources, residual, noise
        )
        of_sky = find_errors(sources, replace(noise, variance=noise.sky**2)).marginal[:, 0]
        columns[:, is_seen] = sources.stamps.sum(axis=1) * [sources.amplitudes, errors, of_sky]
        flags[is_seen] = pixel_flags(sources, view, noise)
    light = view.values + pattern - np.median(model.background.values)
    light[~(noise.usable | view.saturated)] = np.nan
    fluxes, errors, of_sky = columns
    return Photometry(motion, light, fluxes, errors, of_sky, flags)


def stacked(frames: list[Photometry], stars: Sources) -> tuple[Samples, bool]:
    """The mean of some frames, in the pixels of the list; and whether the field stands still."""
    lights = np.array([frame.light for frame in frames])
    paths = np.ptp([moved(frame.motion, stars.centers) for frame in frames], axis=0).max(axis=1)
    is_still = bool(np.average(paths, weights=np.abs(stars.amplitudes)) < _STILL)
    for light, frame in zip(lights, [] if is_still else frames, strict=False):
        is_known = ndimage.affine_transform(
            np.isfinite(light), frame.motion, order=0, mode="grid-constant"
        )
        values = ndimage.affine_transform(np.nan_to_num(light), frame.motion, mode="nearest")
        light[:] = np.where(is_known, values, np.nan)
    counts = np.isfinite(lights).sum(axis=0)
    mean = np.nansum(lights, axis=0) / np.maximum(counts, 1)
    return Samples(mean, counts > counts.max() / 2), is_still


def _next_guess(guess: Floats, model: Model, view: Samples, count: int) -> Floats:
    """A round of message passing, as in `recover`: denoise the view, and take out its own noise."""
    estimate, freedom = _fit.denoise(model, view)
    share = min(freedom, count / 2) / estimate.size
    return guess + 0.8 * ((estimate - share * view.values) / (1 - share) - guess)


def _common_motion(places: Floats, free: Sources, noise: Noise) -> Floats:
    """The motion that takes the places to the sources that were fitted freely."""
    if not len(free):
        return np.eye(3)
    places = places[KDTree(places).query(free.centers)[1]]
    errors, misses = find_errors(free, noise).marginal[:, 1], np.zeros(len(free))
    for _ in range(4):
        # One that does not move with the others has found something else, and counts for less.
        motion = best_motion(places, free.centers, np.hypot(errors, misses))
        misses = np.linalg.norm(moved(motion, places) - free.centers, axis=1)
    return motion
