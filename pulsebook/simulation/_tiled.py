"""Recovery tile by tile, for a frame or a recording of any size."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pulsebook._checks import Floats, Shape, as_shape, shape_text, whole_number
from pulsebook._windows import best_window
from pulsebook._workers import WorkerDied, as_finished
from pulsebook.model import PulseModel
from pulsebook.recovery import recover
from pulsebook.simulation._joining import Finding, joined_sources, joined_verdict
from pulsebook.simulation._measure import Sensing, measure, real_model, recorded_seed, sensing_kind
from pulsebook.simulation._result import Simulation
from pulsebook.simulation._samples import (
    given_pulse,
    known_samples,
    sample_errors,
    saturation,
    true_error,
)
from pulsebook.simulation._sharing import Sample, agreeing, pulse_at, sample_of
from pulsebook.simulation._tiles import Tile, cover

MAX_TILED = 2**25
"""The most samples in tiles: a 5792×5792 frame, or 12 minutes of sound at 44.1 kHz."""

# The default side of a tile and the default overlap, by the number of axes: with every sample,
# and with M measurements, whose dense Φ grows as the tile.
_WHOLE_TILES = {1: (2**15, 2**10), 2: (256, 24)}
_MEASURED_TILES = {1: (4096, 128), 2: (64, 12)}


def recover_in_tiles(
    data: Any,
    n_measurements: int | None = None,
    *,
    tile: int | None = None,
    overlap: int | None = None,
    n_spikes: int | None = None,
    pulse_size: int | tuple[int, ...] | None = None,
    pulse: Any = None,
    min_snr: float = 5,
    separation: int = 1,
    sensing: Sensing = "auto",
    rng: int | None = 0,
    n_jobs: int | None = None,
    progress: bool = False,
) -> Simulation:
    """Simulate measurements of overlapping tiles, recover each, and join them.

    A few tiles, spread over the data, learn the pulse first. Then every tile starts from the
    pulse of those near it, and changes it only as far as its own sources demand. Each has its own
    Φ, sky and noise. The arguments not listed here are those of `measure_and_recover`.

    Parameters
    ----------
    n_measurements : int, optional
        M for each tile, or as many as it has unmasked samples. By default every sample is used.
    tile : int, optional
        The side of a tile. By default 256 pixels or 32,768 samples; with M, 64 or 4,096.
    overlap : int, optional
        The least overlap of neighbouring tiles. By default one more than `pulse_size`, if that is
        given. Otherwise 24 pixels or 1,024 samples; with M, 12 or 128.
    n_spikes : int, optional
        Keep only this many of the brightest sources in all.
    n_jobs : int, optional
        The number of processes, as in joblib, whose back end is used. The result is the same.

    Returns
    -------
    Simulation
        Its `n_measurements` is the sum over the tiles, and its pulse is their common one. A tile
        whose worker keeps dying is left blank, with a warning.

    Examples
    --------
    >>> from pulsebook import datasets, traces
    >>> trace = traces.load_trace(datasets.path("neuron-drift"))
    >>> len(recover_in_tiles(trace, tile=1500).snr)
    9
    """
    values, known = known_samples(data)
    if values.size > MAX_TILED:
        raise ValueError(
            f"{shape_text(values.shape)} samples are over the limit of {MAX_TILED:,}; take a part"
        )
    if not known.any():
        raise ValueError("Every sample is masked; choose other data")
    tile, overlap = _layout(values.shape, n_measurements, tile, overlap, pulse_size)
    model = real_model(
        tuple(min(tile, length) for length in values.shape), None, pulse_size, separation
    )
    n_spikes = None if n_spikes is None else whole_number("n_spikes", n_spikes)
    if n_measurements is not None:
        sensing = sensing_kind(sensing, n_measurements, model.size, model.size)
    pulse, seed, errors = given_pulse(pulse), recorded_seed(rng), sample_errors(data)
    tiles = cover(values.shape, tile, overlap)
    seeds = np.random.SeedSequence(seed).generate_state(len(tiles))
    work = [index for index, piece in enumerate(tiles) if known[piece.pixels].any()]
    options = {"min_snr": min_snr, "saturation": saturation(data)}

    def run(
        pulses: dict[int, Floats | None], model: PulseModel, label: str
    ) -> Iterator[tuple[int, Finding | WorkerDied]]:
        """Recover the tiles that these pulses are for."""
        chosen, tasks = list(pulses), []
        for index, start in pulses.items():
            part = tiles[index].pixels
            samples = values[part], known[part], None if errors is None else errors[part]
            how = model, n_measurements, sensing, int(seeds[index])
            tasks.append(
                partial(_recover_tile, *samples, *how, pulse=start, adapt=pulse is None, **options)
            )
        with closing(
            as_finished(tasks, n_jobs, progress, label, "tile", in_order=True)
        ) as finished:
            for number, outcome in finished:
                yield chosen[number], outcome

    # Tiles go ahead in batches, until enough of them have seen a pulse.
    samples, uncut = list[Sample](), replace(model, pulse_size=None)
    batch = math.ceil(math.sqrt(len(work) / 2))
    ahead = _spread(work, tiles) if pulse is None and len(work) > 1 else []
    while ahead and 2 * len(samples) < batch:
        for index, outcome in run(dict.fromkeys(ahead[:batch]), uncut, "learning the pulse"):
            if isinstance(outcome, Finding) and (
                sample := sample_of(outcome.result, 1.0 * tiles[index].corner)
            ):
                samples.append(sample)
        ahead = ahead[batch:]
    samples = samples and agreeing(samples)
    reach = max(values.shape) / max(len(samples), 1) ** (1 / values.ndim) / 2
    starts = {
        i: pulse_at(samples, 1.0 * tiles[i].corner, reach) if samples else pulse for i in work
    }

    signal, findings, lost = np.zeros(values.shape), {}, []
    for index, outcome in run(starts, model, "recovering"):
        if isinstance(outcome, WorkerDied):
            lost.append(tiles[index])
            continue
        signal[tiles[index].pixels] += tiles[index].weights * outcome.result.signal
        # Only the shape of its samples is needed from here on.
        blank = np.broadcast_to(0.0, model.shape)
        findings[index] = outcome._replace(result=replace(outcome.result, signal=blank))
    if not findings:
        raise MemoryError("the worker of every tile died")
    found = [(tiles[index], finding) for index, finding in findings.items()]
    background = float(np.median([finding.result.background for _, finding in found]))
    for piece in (piece for index, piece in enumerate(tiles) if index not in findings):
        signal[piece.pixels] += piece.weights * background

    first = found[0][1].result.stream
    assert first is not None
    common = pulse_at(samples) if samples else first.pulse
    sources = joined_sources(
        found, values.shape, _within(common, model), n_spikes, model.separation
    )
    return Simulation(
        signal=signal,
        background=background,
        residuals=np.array(
            [np.linalg.norm([finding.result.residuals[-1] for _, finding in found])]
        ),
        **sources,
        **joined_verdict(found, len(sources["snr"]), len(tiles) - len(work), lost),
        nmse=true_error(signal, values, known),
        n_measurements=sum(finding.n_measurements for _, finding in found),
        settings={
            "n_measurements": n_measurements,
            "tile": tile,
            "overlap": overlap,
            "n_spikes": n_spikes,
            "pulse_size": model.pulse_size,
            "pulse": pulse,
            "min_snr": min_snr,
            "separation": model.separation,
            "sensing": sensing,
            "rng": seed,
        },
    )


def _within(pulse: Floats, model: PulseModel) -> Floats:
    return pulse if model.pulse_size is None else best_window(pulse, model.pulse_shape)[0]


def _layout(
    shape: Shape, n_measurements: int | None, tile: int | None, overlap: int | None, pulse_size: Any
) -> tuple[int, int]:
    """Check the tiles' side and overlap, and fill in their defaults."""
    usual_tile, usual_overlap = (_WHOLE_TILES if n_measurements is None else _MEASURED_TILES).get(
        len(shape), (32, 8)
    )
    tile = usual_tile if tile is None else whole_number("tile", tile)
    if overlap is not None:
        overlap = whole_number("overlap", overlap, 0)
    elif pulse_size is not None:
        overlap = max(as_shape("pulse_size", pulse_size, len(shape))) + 1
    else:
        overlap = min(usual_overlap, max(tile // (8 if len(shape) == 1 else 5), 12))
    if 2 * overlap > tile:
        raise ValueError(
            f"overlap must be at most half of tile, got {overlap} and {tile}; use larger tiles"
        )
    return tile, overlap


def _spread(work: list[int], tiles: list[Tile]) -> list[int]:
    """Order the tiles so that the first few lie far from each other."""
    corners = np.array([tiles[index].corner for index in work], dtype=float)
    distances = np.linalg.norm(corners - corners.mean(axis=0), axis=1)
    order, distances = [int(distances.argmin())], np.full(len(work), np.inf)
    while len(order) < len(work):
        distances = np.minimum(distances, np.linalg.norm(corners - corners[order[-1]], axis=1))
        order.append(int(distances.argmax()))
    return [work[index] for index in order]


def _recover_tile(
    values: Floats,
    known: Any,
    errors: Floats | None,
    model: PulseModel,
    n_measurements: int | None,
    sensing: Sensing,
    seed: int,
    **options: Any,
) -> Finding:
    count = n_measurements and min(n_measurements, int(known.sum()))
    phi, y = measure(np.where(known, values, np.nan), count, sensing=sensing, rng=seed)
    noise = errors[known] if errors is not None and count is None else None
    result = recover(phi, y, model, noise=noise, background=True, rng=seed, **options)
    # Φ keeps lengths, so this is the energy that the tile's NMSE is relative to.
    energy = float(np.sum((y - phi @ np.full(model.size, np.median(result.signal))) ** 2))
    return Finding(result, len(y), energy)
