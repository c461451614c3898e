"""Recovery tile by tile, for a frame or a recording of any size."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from pulsebook._common.checks import Shape, as_shape, shape_text, whole_number
from pulsebook._common.windows import best_window
from pulsebook._common.workers import WorkerDied, as_finished
from pulsebook.recovery.columns import centers, pulse_center
from pulsebook.simulation._job import Finding, Job
from pulsebook.simulation._joining import (
    common_offset,
    joined_rows,
    joined_verdict,
    joined_warnings,
)
from pulsebook.simulation._kinds import further_kinds
from pulsebook.simulation._measure import Sensing
from pulsebook.simulation._result import Simulation
from pulsebook.simulation._samples import known_samples, true_error
from pulsebook.simulation._sharing import BEST_SNR, TilePulse, agreeing, pulse_at, pulse_of
from pulsebook.simulation._tiles import Tile, cover, far_apart

MAX_TILED = 2**25
"""The most samples in tiles: a 5792×5792 frame, or 12 minutes of sound at 44.1 kHz."""

# The default side of a tile and the default overlap, by the number of axes: with every sample,
# and with M measurements, whose dense Φ grows as the tile.
_WHOLE_TILES = {1: (2**15, 2**10), 2: (256, 24)}
_MEASURED_TILES = {1: (4096, 128), 2: (64, 12)}
# A tile whose pulse has this weight, that of five bright sources, has little to gain from others.
_SELF_SUFFICIENT = 5 * BEST_SNR**2


def recover_in_tiles(
    data: Any,
    n_measurements: int | None = None,
    *,
    tile: int | None = None,
    overlap: int | None = None,
    n_spikes: int | None = None,
    pulse_size: int | tuple[int, ...] | None = None,
    pulse: Any = None,
    positions: Any = None,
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
    Φ, sky and noise. With `positions`, only the tiles that hold one are recovered.
    The arguments not listed here are those of `measure_and_recover`.

    Parameters
    ----------
    n_measurements : int, optional
        M for each tile, or as many as it has unmasked samples. By default every sample is used.
    tile : int, optional
        The side of a tile. By default up to 256 pixels or 32,768 samples; with M, 64 or 4,096.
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
    if known.sum() < 2:
        raise ValueError("Every sample is masked, or all but one; choose other data")
    tile, overlap = _layout(values.shape, n_measurements, tile, overlap, pulse_size)
    n_spikes = None if n_spikes is None else whole_number("n_spikes", n_spikes)
    whole = Job.of(
        data,
        n_measurements,
        tile=tuple(min(tile, length) for length in values.shape),
        pulse_size=pulse_size,
        pulse=pulse,
        positions=positions,
        min_snr=min_snr,
        separation=separation,
        sensing=sensing,
        rng=rng,
    )
    tiles = cover(values.shape, tile, overlap)
    seeds = np.random.SeedSequence(whole.seed).generate_state(len(tiles))
    jobs = {
        index: whole.part(piece, int(seeds[index]))
        for index, piece in enumerate(tiles)
        if known[piece.pixels].sum() > 1  # the sky alone takes one measurement
    }

    def run(jobs: dict[int, Job], label: str) -> Iterator[tuple[int, Finding | WorkerDied]]:
        indices, tasks = list(jobs), list(jobs.values())
        for number, outcome in as_finished(tasks, n_jobs, progress, label, "tile", in_order=True):
            yield indices[number], outcome

    wanted = _about_positions(jobs, tiles, whole)
    samples, done = _ahead(wanted, tiles, run) if pulse is None and len(jobs) > 1 else ([], {})
    if pulse is None and not samples and len(wanted) < len(jobs):  # no star is near a position
        samples, done = _ahead(jobs, tiles, run)
    # A tile may have too few events of a further kind to learn its pulse, so that is shared too.
    further = further_kinds([finding.result for finding in done.values()])
    done = {index: each for index, each in done.items() if len(each.result.pulses) > len(further)}
    rest = {index: job for index, job in wanted.items() if index not in done}
    for index, job in rest.items() if samples else ():
        reach = max(values.shape) / len(samples) ** (1 / values.ndim) / 2
        near = pulse_at(samples, tiles[index].corner, reach)
        rest[index] = job.asking(
            pulse=near.pulse, pulse_center=near.center, further_pulses=further, adapt=True
        )

    outcomes = chain(done.items(), run(rest, "recovering"))
    if positions is not None:
        outcomes = chain(_with_one_offset(dict(outcomes), rest, run).items())
    result = _joined(outcomes, tiles, whole, samples, n_spikes)
    settings = whole.settings | {"n_spikes": n_spikes, "tile": tile, "overlap": overlap}
    return replace(result, settings=settings)


def _about_positions(jobs: dict[int, Job], tiles: list[Tile], whole: Job) -> dict[int, Job]:
    """If positions are given, only the tiles in whose own parts they lie are needed."""
    if (places := whole.request.positions) is None:
        return jobs
    owns = [np.any(tile.holds(places) & (tile.inset(places) >= 0)) for tile in tiles]
    return {index: job for index, job in jobs.items() if owns[index]} or dict([*jobs.items()][:1])


def _with_one_offset(
    outcomes: dict[int, Any], jobs: dict[int, Job], run: Callable[..., Iterator[tuple[int, Any]]]
) -> dict[int, Any]:
    """Measure again in the tiles whose own positions do not show the offset that others do."""
    findings = {index: each for index, each in outcomes.items() if isinstance(each, Finding)}
    offset = common_offset(list(findings.values()))
    if offset is None:
        return outcomes
    lacking = [index for index, each in findings.items() if each.result.common_offset is None]
    again = {index: jobs[index].asking(offset=offset) for index in lacking}
    return outcomes | dict(run(again, "measuring again"))


def _joined(
    outcomes: Iterable[tuple[int, Finding | WorkerDied]],
    tiles: list[Tile],
    whole: Job,
    samples: list[TilePulse],
    n_spikes: int | None,
) -> Simulation:
    """Blend the tiles' pictures as they come, and join their lists."""
    pictures, findings, lost = np.zeros((2, *whole.samples.shape)), {}, []
    for index, outcome in outcomes:
        tile = tiles[index]
        if isinstance(outcome, WorkerDied):
            lost.append((tile, outcome))
            continue
        result = outcome.result
        pictures[:, *tile.pixels] += tile.weights * np.array([result.signal, result.explained])
        blank = np.broadcast_to(0.0, result.signal.shape)  # only its shape is needed from here on
        findings[index] = outcome._replace(result=replace(result, signal=blank, explained=blank))
    if not findings:
        raise RuntimeError(f"No tile was recovered. {lost[0][1]}")
    found = [(tiles[index], finding) for index, finding in findings.items()]
    background = float(np.median([finding.result.background for _, finding in found]))
    for tile in (tile for index, tile in enumerate(tiles) if index not in findings):
        pictures[:, *tile.pixels] += tile.weights * background
    signal, explained = pictures

    rows = joined_rows(found, _common_pulse(samples, found, whole), whole)
    if not rows.forced:
        every = rows
        rows, kept = every.brightest(n_spikes, whole.model.separation)
        # What is not listed is left in the residual, to be seen.
        explained -= every.only(~np.isin(np.arange(len(every)), kept)).light
    rows = replace(rows, warnings=joined_warnings(found, lost, whole, len(tiles)))
    verdict = joined_verdict(found, rows, explained, whole)
    verdict["converged"] &= not lost
    if len(tiles) > 1:
        verdict["message"] += f" There are {len(tiles)} tiles."
    if n_masked := len(tiles) - len(found) - len(lost):
        kind = (
            "tile(s) without a position or without data" if rows.forced else "wholly masked tile(s)"
        )
        verdict["message"] += f" The sky level fills {n_masked} {kind}."
    misfits = [finding.result.residuals[-1] for _, finding in found]
    return Simulation(
        signal=signal,
        explained=explained,
        background=background,
        residuals=np.array([np.linalg.norm(misfits)]),
        **vars(rows),
        **verdict,
        nmse=true_error(signal, whole.samples.values, whole.samples.known),
        n_measurements=sum(finding.n_measurements for _, finding in found),
        settings=whole.settings,
    )


def _common_pulse(
    samples: list[TilePulse], found: list[tuple[Tile, Finding]], whole: Job
) -> TilePulse:
    """That of the tiles that went ahead; or else that of the tile with the most sources."""
    if not samples:
        tile, (result, *_) = max(found, key=lambda each: len(centers(each[1].result)))
        assert result.stream is not None
        return TilePulse(result.stream.pulse, pulse_center(result), tile.corner, 1)
    common = pulse_at(samples)
    if whole.request.window is None:
        return common
    pulse, corner = best_window(common.pulse, whole.request.window)
    return common._replace(pulse=pulse, center=common.center - corner)


def _layout(
    shape: Shape, n_measurements: int | None, tile: int | None, overlap: int | None, pulse_size: Any
) -> tuple[int, int]:
    """Check the tiles' side and overlap, and fill in their defaults."""
    usual_tile, usual_overlap = (_WHOLE_TILES if n_measurements is None else _MEASURED_TILES).get(
        len(shape), (32, 8)
    )
    is_free = tile is None and n_measurements is None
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
    if is_free:  # as few tiles, but no larger than they need be, so that they overlap less
        counts = np.maximum(np.ceil((np.array(shape) - overlap) / (tile - overlap)), 1)
        tile = max(int(np.ceil((np.array(shape) - overlap) / counts).max()) + overlap, 2 * overlap)
    return tile, overlap


def _ahead(
    jobs: dict[int, Job], tiles: list[Tile], run: Callable[..., Iterator[tuple[int, Any]]]
) -> tuple[list[TilePulse], dict[int, Finding]]:
    """Recover tiles that lie far apart, a few at a time, until enough have seen a pulse.

    Return the pulses that agree, and the findings of the tiles that need not be recovered again.
    """
    order = np.array(list(jobs))[far_apart(np.array([tiles[index].corner for index in jobs]))]
    batch, samples, findings = math.ceil(math.sqrt(len(jobs) / 2)), {}, {}
    for start in range(0, len(jobs), batch):
        # The pulse is shared whole, and learnt from all sources, whatever the list is to hold.
        ahead = {
            index: jobs[index].asking(window=None, positions=None)
            for index in order[start : start + batch].tolist()
        }
        for index, outcome in run(ahead, "learning the pulse"):
            place = tiles[index].corner
            if isinstance(outcome, Finding) and (sample := pulse_of(outcome.result, place)):
                samples[index], findings[index] = sample, outcome
        if 2 * len(samples) >= batch:
            break
    samples = agreeing(samples) if samples else {}
    request = jobs[order[0]].request
    is_as_asked = request.window is None and request.positions is None
    return list(samples.values()), {
        index: findings[index]
        for index, sample in samples.items()
        if is_as_asked and sample.weight >= _SELF_SUFFICIENT
    }
