"""Recovering a whole frame, tile by tile."""

from typing import Any, NamedTuple

import joblib
import numpy as np
from astropy.nddata import NDData
from numpy.typing import NDArray
from scipy import ndimage
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from pulsebook._centers import centers, core_center, fluxes
from pulsebook._checks import Floats, Shape, whole_number
from pulsebook.model import PulseModel
from pulsebook.recovery import recover
from pulsebook.recovery.blind._estimate import TRUSTED
from pulsebook.simulation import (
    Sensing,
    Simulation,
    known_samples,
    measure,
    real_model,
    recorded_seed,
    sensing_kind,
    true_error,
)
from pulsebook.stream import PulseStream

from ._catalog import checked_crop
from ._tiles import Tile, cover, each_once


class _Finding(NamedTuple):
    """What is kept of a tile once its pixels are in the frame."""

    n_measurements: int
    places: Floats
    fluxes: Floats
    psf: Floats | None
    background: float
    energy: float
    error_estimate: float
    residual: float
    converged: bool


def recover_frame(
    crop: NDData,
    n_measurements: int | None = None,
    *,
    tile: int = 64,
    overlap: int | None = None,
    n_spikes: int | None = None,
    pulse_size: int | tuple[int, ...] = 11,
    separation: int = 1,
    sensing: Sensing = "auto",
    rng: int | None = 0,
    n_jobs: int | None = None,
    progress: bool = False,
) -> Simulation:
    """Simulate measurements of overlapping tiles, recover each, and join them.

    Every tile has a Φ, a PSF and a sky of its own. The arguments not listed here are those of
    `simulation.measure_and_recover`.

    Parameters
    ----------
    crop : NDData
        The frame, from ``load_crop(path, size=None)``.
    n_measurements : int, optional
        M for each tile, or as many as it has unmasked pixels. By default every pixel is used.
    tile : int
        The side of a tile.
    overlap : int, optional
        The least overlap of neighbouring tiles. By default one pixel more than the pulse's side.
    n_spikes : int, optional
        Keep only this many of the brightest sources in the whole frame.
    n_jobs : int, optional
        The number of processes, as in joblib. It does not change the result.

    Returns
    -------
    Simulation
        For `catalog`, `write_result` and `plots.recovery`. Its `n_measurements` is the sum over
        the tiles, and its pulse is the median of their PSFs.
    """
    values, known = known_samples(checked_crop(crop))
    if not known.any():
        raise ValueError("Every pixel of crop is masked; choose another image")
    tile = whole_number("tile", tile)
    shape = tuple(min(tile, length) for length in values.shape)
    model = real_model(shape, None, pulse_size, separation)
    overlap = _checked_overlap(overlap, tile, model)
    if n_spikes is not None:
        n_spikes = whole_number("n_spikes", n_spikes)
    if n_measurements is not None:
        sensing = sensing_kind(sensing, n_measurements, model.size, model.size)
    tiles, seed = cover(values.shape, tile, overlap), recorded_seed(rng)
    seeds = np.random.SeedSequence(seed).generate_state(len(tiles))

    work = [(t, int(s)) for t, s in zip(tiles, seeds, strict=True) if known[t.pixels].any()]
    outcomes = joblib.Parallel(n_jobs, return_as="generator")(
        joblib.delayed(_recover_tile)(
            np.where(known[t.pixels], values[t.pixels], np.nan), model, n_measurements, sensing, s
        )
        for t, s in work
    )
    outcomes = tqdm(outcomes, total=len(work), unit="tile", disable=not progress)
    signal, findings = np.zeros(values.shape), []
    for (piece, _), (pixels, finding) in zip(work, outcomes, strict=True):
        signal[piece.pixels] += piece.weights * pixels
        findings.append(finding)
    background = float(np.median([finding.background for finding in findings]))
    for piece in tiles:
        if not known[piece.pixels].any():
            signal[piece.pixels] += piece.weights * background

    stream, offsets = _joined([t for t, _ in work], findings, values.shape, model, n_spikes)
    return Simulation(
        signal=signal,
        stream=stream,
        offsets=offsets,
        background=background,
        residuals=np.array([np.linalg.norm([finding.residual for finding in findings])]),
        **_verdict(findings, len(tiles)),
        nmse=true_error(signal, values, known),
        n_measurements=sum(finding.n_measurements for finding in findings),
        settings={
            "n_measurements": n_measurements,
            "tile": tile,
            "overlap": overlap,
            "n_spikes": n_spikes,
            "pulse_size": model.pulse_size,
            "separation": model.separation,
            "sensing": sensing,
            "rng": seed,
        },
    )


def _checked_overlap(overlap: int | None, tile: int, model: PulseModel) -> int:
    overlap = max(model.pulse_shape) + 1 if overlap is None else whole_number("overlap", overlap, 0)
    if 2 * overlap > tile:
        raise ValueError(
            f"overlap must be at most half of tile, got {overlap} and {tile}; use larger tiles"
        )
    return overlap


def _recover_tile(
    pixels: Floats, model: PulseModel, n_measurements: int | None, sensing: Sensing, seed: int
) -> tuple[Floats, _Finding]:
    count = n_measurements and min(n_measurements, int(np.isfinite(pixels).sum()))
    # The number of threads changes the order of sums, and with it the last digits.
    with threadpool_limits(1):
        phi, y = measure(pixels, count, sensing=sensing, rng=seed)
        result = recover(phi, y, model, background=True, rng=seed)
        sky = float(np.median(result.signal))
        # Φ keeps lengths, so this is the energy that the tile's NMSE is relative to.
        energy = float(np.sum((y - phi @ np.full(model.size, sky)) ** 2))
    assert result.stream is not None
    assert result.error_estimate is not None
    stars = result.converged | _stand_out(result.stream, energy / len(y))
    is_bare = not result.converged and not stars.any()
    blur = max(model.pulse_shape) / 2 if is_bare else 0  # removes the false stars, keeps the sky
    return ndimage.gaussian_filter(result.signal, blur), _Finding(
        n_measurements=len(y),
        places=centers(result)[stars],
        fluxes=fluxes(result)[stars],
        psf=_centered(result.stream.pulse) if stars.any() else None,
        background=sky,
        energy=energy,
        error_estimate=1.0 if is_bare else result.error_estimate,
        residual=result.residuals[-1],
        converged=result.converged,
    )


def _stand_out(stream: PulseStream, variance: float) -> NDArray[np.bool_]:
    """Which sources to believe in a tile that is not trusted, given the variance of y.

    A frame has many tiles of bare sky, and a fit can always find something in noise. But what it
    finds is weak, or has a pulse with about as much negative light as positive.
    """
    is_starlike = stream.pulse.sum() > 0.6 * np.abs(stream.pulse).sum()
    return np.asarray(is_starlike & (stream.amplitudes > 5 * np.sqrt(variance)))


def _centered(pulse: Floats) -> Floats:
    middle = np.array(pulse.shape) // 2
    return np.asarray(ndimage.shift(pulse, middle - core_center(pulse), mode="nearest"))


def _joined(
    tiles: list[Tile], findings: list[_Finding], shape: Shape, model: PulseModel, limit: int | None
) -> tuple[PulseStream, Floats]:
    """Express all the stars with one pulse, keeping the centre and flux that each tile gave."""
    places, depths = [], []
    for tile, finding in zip(tiles, findings, strict=True):
        places.append(finding.places + np.array([span.pixels.start for span in tile]))
        depths.append(tile.depth(places[-1]))
    owners = np.repeat(np.arange(len(tiles)), [len(found) for found in places])
    place, flux = np.concatenate(places), np.concatenate([finding.fluxes for finding in findings])
    # A window is some five core widths wide, and two detections within one width are one star.
    kept = each_once(place, np.concatenate(depths), owners, max(model.pulse_shape) / 5)
    kept = kept[np.argsort(-np.abs(flux[kept]), kind="stable")[:limit]]

    every = [(finding.psf, finding.converged) for finding in findings if finding.psf is not None]
    psfs = [psf for psf, trusted in every if trusted] or [psf for psf, _ in every]
    pulse = np.median(psfs, axis=0) if psfs else np.ones(model.pulse_shape)
    corners = place[kept] - core_center(pulse)
    positions = np.rint(corners)
    stream = PulseStream(shape, positions, flux[kept] / pulse.sum(), pulse, periodic=False)
    return stream, corners - positions


def _verdict(findings: list[_Finding], n_tiles: int) -> dict[str, Any]:
    """Judge the frame as `recover` judges a tile: by its predicted error."""
    energies = [finding.energy for finding in findings]
    estimates = [finding.error_estimate for finding in findings]
    estimate = float(np.average(estimates, weights=energies)) if any(energies) else 0.0
    message = f"{sum(finding.converged for finding in findings)} of {n_tiles} tiles can be trusted."
    if masked := n_tiles - len(findings):
        message += f" The sky level fills {masked} wholly masked tile(s)."
    if not all(finding.converged for finding in findings):
        message += " Those not trusted hold little but noise, or need more measurements."
    return {"error_estimate": estimate, "converged": estimate < TRUSTED, "message": message}
