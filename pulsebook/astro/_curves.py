"""Light curves: one list of stars, measured in every frame of a night."""

import math
import warnings
from collections import Counter
from typing import Any

import numpy as np
from astropy.nddata import NDData
from astropy.table import QTable
from astropy.time import Time
from scipy.spatial import KDTree

from pulsebook import simulation
from pulsebook._common.checks import Bools, Floats, Ints, whole_number
from pulsebook._common.crops import flux_unit, origin
from pulsebook._common.text import listing
from pulsebook._fit import SourceFlag
from pulsebook._fit.lists.source_list import CLEAR
from pulsebook._fit.sources import Sources
from pulsebook.simulation import following

from ._catalog import _Catalog
from ._crop import load_crop
from ._night import Night
from ._series import Frame, describe, open_series
from ._window import DEFAULT_SIZE

# The stars are listed on the mean of up to this many frames. More are deeper, and take longer.
_STACKED = 8
# A frame is cloudy if its bright stars have less than this share of their usual light.
_CLOUDY = 0.6
# A position gets a warning if it misses a star by less than this many times the least gap.
_NEAR = 3
# At most this many frames are tried as the first. Each costs a pass through the night.
_MOST_STARTS = 3

_LOST = "does not show the stars: it is cloudy, or the field is lost, turned or mirrored."


def light_curves(
    frames: Any,
    n_measurements: int | None = None,
    *,
    center: Any = None,
    size: int | tuple[int, int] | None = DEFAULT_SIZE,
    positions: Any = None,
    hdu: int | str | tuple[str, int] | None = None,
    mask_flags: bool | int = False,
    saturation: float | None = None,
    rng: int | None = 0,
    n_jobs: int | None = None,
    progress: bool = False,
) -> QTable:
    """Follow one crop through many frames, and measure the same stars in each.

    This is the paper's model with the spikes shared by all frames, and their amplitudes free.

    Parameters
    ----------
    frames : sequence, or one cube or target pixel file
        Each member of a sequence is anything that `load_crop` takes. They are in order of time.
    n_measurements : int, optional
        Simulate M measurements of each frame's crop, each with its own Φ, and use only those.
    center, size
        The crop in the first frame, as for `load_crop`. By default it holds the `positions`.
    positions : array_like or SkyCoord, optional
        List only these, in this order: pairs (x, y) of the first frame, or places on the sky. One
        that lies on a star moves to its centre. The other stars still serve for comparison.
    hdu, mask_flags, saturation
        As for `load_crop`. With every pixel, a level at which the brightest pixel stops in several
        frames is taken for saturation.
    rng : int or None
        The seed of all the Φ.
    n_jobs : int, optional
        The number of processes, as in joblib, whose back end is used. The result is the same.
    progress : bool
        Show progress bars.

    Returns
    -------
    astropy.table.QTable
        A row for each star in each frame. ``meta["comparison"]`` has the ids of the listed stars
        that were compared with, and ``meta["warnings"]`` the warnings. The columns are:

        - ``frame``: the index in `frames`
        - ``time``: the middle of the exposure, as a `Time`; masked if the file does not give it
        - ``id``: the star, the same in every frame; 1 is the brightest
        - ``x``, ``y``: its place in that frame's pixels
        - ``flux``, ``flux_err``, ``flags``: as in `catalog`; the error is that from frame to frame
        - ``relative``, ``relative_err``: the flux over that of the steady, unsaturated other
          stars, with a median of 1

    Warns
    -----
    UserWarning
        Of frames that are unreadable, cloudy or lost, and of a field that turns or flips.
    """
    count = None if n_measurements is None else whole_number("n_measurements", n_measurements)
    reading = {"hdu": hdu, "mask_flags": mask_flags, "saturation": saturation}
    seed = simulation.recorded_seed(rng)
    with open_series(frames, hdu) as series:
        seeds = np.random.SeedSequence(seed).generate_state(len(series)).tolist()
        night = Night(series, reading, count, seeds, n_jobs, progress)
        crop, stars = _start(night, center, size, positions)
        stars, flags, pattern = _shared_list(night, stars)
        chosen, remarks = None, list[str]()
        if positions is not None:
            places = simulation.file_positions(positions, crop, 2) - origin(crop)
            centers = places[:, ::-1] - following.core_offset(stars)
            stars, chosen, remarks = _with_positions(stars, centers)
            flags = np.pad(flags, (0, len(stars) - len(flags)))
        table = _measure(night, stars, flags, pattern, chosen)
    table.meta["warnings"] += remarks
    factor, unit = flux_unit(crop)
    for name in ("flux", "flux_err") if unit is not None else ():
        table[name] = factor * table[name] * unit
    if count:
        table.meta.update(n_measurements=count, rng=seed)
    for text in table.meta["warnings"]:
        warnings.warn(text, stacklevel=2)
    return table


def _start(night: Night, center: Any, size: Any, positions: Any) -> tuple[NDData, Sources]:
    """Take the stars of the first frame that shows any, and follow them through the night."""
    frames, errors, starts = night.frames, [], []
    for index in sorted(range(len(frames)), key=lambda index: frames[index].is_bad):
        try:
            crop = _first_crop(frames[index], center, size, positions, night.reading)
        except (OSError, ValueError) as error:
            errors.append(error)
            continue
        simulation.check_size(crop.data.shape)
        if night.count and night.count > crop.data.size:
            raise ValueError(f"n_measurements must be at most the crop's {crop.data.size} pixels")
        view = night.first_view(index, simulation.samples_of(crop), crop.data.size)
        stars = following.listed_stars(view, night.count)[0]
        if len(stars):
            starts.append((crop, stars))
            night.follow(crop, stars)
            # What no other frame shows may be noise under a cloud, so a few more frames are tried.
            if len(night.found) > 1 or len(starts) == _MOST_STARTS:
                break
    if starts:
        return starts[-1]
    if errors and len(errors) == len(frames):
        raise errors[0]
    advice = "choose another center, a larger size or more measurements" if frames else "give some"
    raise ValueError(f"None of the {len(frames)} frames shows a star in the crop; {advice}")


def _first_crop(frame: Frame, center: Any, size: Any, positions: Any, reading: Any) -> NDData:
    """The crop that was asked for, or else one about the positions."""
    if center is None and positions is not None:
        _, sides, wcs = describe(frame, reading["hdu"])
        places = simulation.file_positions(positions, NDData(np.empty((1, 1)), wcs=wcs), 2)[:, ::-1]
        places = places[np.all((places > -1) & (places < sides), axis=1)]
        if not len(places):
            raise ValueError("None of the positions lies on the first frame")
        low, high = places.min(axis=0), places.max(axis=0)
        if size is DEFAULT_SIZE:
            size = tuple(np.minimum(np.ceil(high - low) + DEFAULT_SIZE, sides))
        half = (np.broadcast_to(sides if size is None else size, 2) - 1) / 2
        center = tuple(np.flip(np.clip((low + high) / 2, half, sides - 1 - half)))
    return load_crop(frame.source, center, size, plane=frame.plane, **reading)


def _shared_list(night: Night, stars: Sources) -> tuple[Sources, Ints, Floats | None]:
    """List the stars on the mean of a few frames. Also return their flags, and any pattern."""
    tops = Counter(night.tops.values())
    if night.reading["saturation"] is None and tops and tops[max(tops)] >= 3:
        night.reading["saturation"] = max(tops)
    good = [index for index in night.found if not night.frames[index].is_bad] or [*night.motions]
    good = good[:: math.ceil(len(good) / _STACKED)]
    # From measurements, each list makes the views cleaner, and so the next list deeper.
    for _ in range(1 if night.count is None else 2):
        fitted = sorted(night.fit("listing", good, stars), key=lambda outcome: outcome[0])
        if not fitted:
            raise RuntimeError(f"Frame {good[0]} {night.faults[good[0]]}")
        stack, is_still = following.stacked([photometry for _, photometry, _ in fitted], stars)
        deeper, flags = following.listed_stars(stack, night.count, stars)
        stars, flags = (deeper, flags) if len(deeper) else (stars, np.zeros(len(stars), int))
    # If the field stands still, what the stars do not explain is the same in every frame.
    return stars, flags, stack.known * (stack.values - stars.light) if is_still else None


def _with_positions(stars: Sources, places: Floats) -> tuple[Sources, Ints, list[str]]:
    """Add a star at each place that has none. Also return each place's star, and any warnings."""
    places = np.nan_to_num(places, nan=-1e6)
    gaps, chosen = KDTree(stars.centers).query(places)
    is_new = gaps > stars.pulse.least_gap
    new, copies = np.unique(places[is_new], axis=0, return_inverse=True)
    chosen[is_new] = len(stars) + copies.ravel()
    remarks = [
        f"Position {index + 1} misses a star by {gaps[index]:.1f} pixels, and was measured as a "
        "source of its own. If you meant that star, correct the position."
        for index in np.flatnonzero(is_new & (gaps < _NEAR * stars.pulse.least_gap))
    ]
    return stars.plus(stars.like(new, np.zeros(len(new)))), chosen, remarks


def _measure(
    night: Night, stars: Sources, own_flags: Ints, pattern: Floats | None, chosen: Ints | None
) -> QTable:
    """Fit every frame, compare the stars, and make the table."""
    shape = len(night.frames), len(stars)
    y, x, fluxes, errors, sky_errors = columns = np.full((5, *shape), np.nan)
    flags, turns = np.full(shape, SourceFlag.NO_DATA.value), np.zeros(len(night.frames))
    centroids = stars.centers + following.core_offset(stars)
    for index, found, corner in night.fit("measuring", [*night.motions], stars, pattern):
        places = following.moved(found.motion, centroids) + corner
        columns[:, index] = *places.T, found.fluxes, found.errors, found.sky_errors
        flags[index] = found.flags | own_flags
        is_mirrored = np.linalg.det(found.motion) < 0
        turns[index] = 180 if is_mirrored else abs(np.angle(found.motion[0, :2] @ [1, 1j], True))

    for index in np.flatnonzero(_is_dim(fluxes, stars)).tolist():
        if index not in night.found:
            columns[:, index], flags[index] = np.nan, SourceFlag.NO_DATA
            night.faults.setdefault(index, _LOST)
        elif np.count_nonzero(stars.amplitudes) > 1:  # one star alone may be in eclipse
            night.faults.setdefault(index, "is cloudy: its stars are much fainter than usual.")
    for index, frame in enumerate(night.frames):
        if frame.is_bad:
            night.faults.setdefault(index, "has a QUALITY flag in its file.")
    flags[list(night.faults)] |= SourceFlag.BAD_FRAME.value

    compared = simulation.compare(fluxes, errors, sky_errors, flags, stars.amplitudes > 0)
    if chosen is None:  # what few frames show, such as a cosmic ray, is no star
        order = np.argsort(-compared.usual)
        chosen = order[(compared.snr[order] >= CLEAR) | (order == order[0])]

    frames = np.repeat(np.arange(len(night.frames)), len(chosen))
    ids = np.arange(1, len(chosen) + 1)
    times, remarks = _times(night.frames)
    table = _Catalog({"frame": frames, "time": times[frames], "id": np.resize(ids, len(frames))})
    named = {"x": x, "y": y, "flux": fluxes, "flux_err": compared.errors, "flags": flags}
    named |= {"relative": compared.relative, "relative_err": compared.relative_errors}
    for name, values in named.items():
        table[name] = values[:, chosen].ravel()
    if compared.is_steady.sum() < 2:
        remarks.append(
            "There are fewer than two steady, unsaturated stars. For a star that has no other to "
            "be compared with, `relative` is its flux over its median."
        )
    table.meta["comparison"] = ids[compared.is_steady[chosen]].tolist()
    table.meta["time_scale"] = times.scale
    table.meta["warnings"] = [*_warnings(night, turns), *remarks]
    return table


def _is_dim(fluxes: Floats, stars: Sources) -> Bools:
    """Whether most of a frame's brightest stars have lost much of the light that the list has."""
    bright = np.argsort(-stars.amplitudes)[: min(following.N_GUIDES, np.sum(stars.amplitudes > 0))]
    shares = fluxes[:, bright] / (stars.amplitudes * stars.stamps.sum(axis=1))[bright]
    return np.asarray(
        2 * np.sum(shares >= _CLOUDY, axis=1) < np.isfinite(shares).sum(axis=1).clip(1)
    )


def _times(frames: list[Frame]) -> tuple[Time, list[str]]:
    """The frames' times, on the scale of the first that has one; and any warning."""
    mjds = np.ma.masked_invalid([frame.mjd for frame in frames])
    scales = [frame.scale for frame in frames if np.isfinite(frame.mjd)] or ["utc"]
    times = Time(np.ma.array(mjds.filled(0), mask=mjds.mask), format="mjd", scale=scales[0])
    if len(set(scales)) > 1 or "local" in scales:
        return times, ["The frames' TIMESYS is unknown, or differs. The times are as in the files."]
    return times, []


def _warnings(night: Night, turns: Floats) -> list[str]:
    """Say each fault once, with the names of its frames."""
    names: dict[str, list[str]] = {}
    for index, fault in sorted(night.faults.items()):
        names.setdefault(fault, []).append(night.frames[index].name)
    texts = [
        f"{'Each of the frames' if len(each) > 1 else 'Frame'} {listing(each)} {fault}"
        for fault, each in names.items()
    ]
    turns[list(night.faults)] = 0
    # A turn counts from one degree on, if it moves the crop's corners by more than a pixel.
    is_turned = (turns > 1) & (np.radians(turns) * np.linalg.norm(night.shape / 2) > 1)
    if is_turned.any():
        how = "flips" if turns.max() > 170 else f"turns by up to {turns.max():.1f}°"
        texts.append(
            f"The field {how}, from frame {night.frames[is_turned.argmax()].name} on. It was "
            "followed, but stars that move over the detector may show false steps or trends."
        )
    return texts
