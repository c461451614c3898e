"""Join the tiles' results: one list with each source once, and one verdict."""

from dataclasses import replace
from typing import Any

import numpy as np

from pulsebook._common.checks import Floats, place_text
from pulsebook._common.windows import half_maximum_width, unit_size
from pulsebook._common.workers import WorkerDied
from pulsebook._fit import Caution, SourceFlag, SourceList, forced_summary, place_flags, summary
from pulsebook.recovery import TRUSTED
from pulsebook.recovery.columns import centers, qualities, sizes
from pulsebook.simulation._job import Finding, Job
from pulsebook.simulation._kinds import common_kinds
from pulsebook.simulation._sharing import TilePulse
from pulsebook.simulation._tiles import Tile, each_once
from pulsebook.stream import PulseStream

# A warning names at most this many places in further tiles.
_NAMED = 10


def joined_rows(findings: list[tuple[Tile, Finding]], common: TilePulse, whole: Job) -> SourceList:
    """Express all sources with one pulse, keeping the centre and the size that each tile gave."""
    shape, tiles = whole.samples.shape, [tile for tile, _ in findings]
    pulse = PulseStream(shape, [], [], common.pulse).pulse  # with its norm and its sign settled
    size = unit_size(pulse, common.center)
    numbers, further = common_kinds([finding.result for _, finding in findings], pulse)
    parts = []
    for number, (tile, (result, *_)) in enumerate(findings):
        part: dict[str, Any] = qualities(result) | {"sizes": np.nan_to_num(sizes(result))}
        part["kinds"], was_common = numbers[number][part["kinds"]], part["kinds"] == 0
        # The flag follows the kind, if this tile has numbered its pulses in another order.
        is_plain = (part["kinds"] == 0) & ~was_common & (part["extents"] == 0)
        part["flags"] = part["flags"] & ~(SourceFlag.SHAPE.value * is_plain)
        part["flags"] |= SourceFlag.SHAPE.value * (part["kinds"] > 0)
        part["places"] = centers(result) + tile.corner
        part["insets"] = tile.inset(part["places"])
        part["tiles"] = np.full(len(part["places"]), number)
        parts.append(part)
    columns: dict[str, Any] = {
        name: np.concatenate([part[name] for part in parts]) for name in parts[0]
    }
    places, insets, owners = (columns.pop(name) for name in ("places", "insets", "tiles"))
    for name in ("amplitude_errors", "statistical_errors"):
        columns[name] /= abs(size)
    corners = np.rint(places - common.center).astype(np.intp)
    columns["offsets"] = places - common.center - corners
    stream = PulseStream(shape, corners, columns.pop("sizes") / size, pulse, periodic=False)
    # The edge of a tile is not that of the data.
    at_edge = place_flags(stream, ~whole.samples.known) & SourceFlag.EDGE
    columns["flags"] = columns["flags"] & ~SourceFlag.EDGE.value | at_edge
    depths = [finding.result.depth for _, finding in findings if not np.isnan(finding.result.depth)]
    depth = float(np.median(depths or np.nan))
    rows = SourceList(
        stream=stream, pulse_center=common.center, further_pulses=further, depth=depth, **columns
    )

    if (positions := whole.request.positions) is None:
        # Two tiles' detections are one source if they lie within half of its FWHM, and 1 sample.
        return rows.only(each_once(places, insets, owners, max(half_maximum_width(pulse) / 2, 1)))
    # Each tile has measured the positions that it holds. The deepest in its own part counts.
    given = np.concatenate([np.flatnonzero(tile.holds(positions)) for tile in tiles])
    deepest_first = np.argsort(-insets)
    measured, first = np.unique(given[deepest_first], return_index=True)
    which = np.full(len(positions), -1)
    which[measured] = deepest_first[first]
    offset = common_offset([finding for _, finding in findings])
    return replace(rows.at(positions, which), common_offset=offset)


def common_offset(findings: list[Finding]) -> Floats | None:
    """The offset of the given positions, from the tiles whose stars show one."""
    offsets = [each.result.common_offset for each in findings]
    shown = [offset for offset in offsets if offset is not None]
    return np.median(shown, axis=0) if shown else None


def joined_warnings(
    findings: list[tuple[Tile, Finding]],
    lost: list[tuple[Tile, WorkerDied]],
    whole: Job,
    n_tiles: int,
) -> tuple[str, ...]:
    """Say each kind of warning once."""
    said: list[tuple[Tile, Any]] = [
        (tile, caution) for tile, finding in findings for caution in finding.result.warnings
    ]
    for tile, death in lost:
        said.append((tile, Caution(f"The tile's sources are missing. {death}", "lost tile")))
    warnings = []
    for kind in dict.fromkeys(caution.kind for _, caution in said):
        (tile, first), *more = [each for each in said if each[1].kind == kind]
        elsewhere = [caution.places[0] for _, caution in more if caution.places]
        text = str(first)
        if n_tiles > 1:
            others = f" and {len(more)} more of the {n_tiles}" if more else ""
            start = place_text(tile.corner + whole.request.origin)
            text = f"In the tile from {start}{others}: {text}"
        if elsewhere:
            named = ", ".join(map(place_text, elsewhere[:_NAMED]))
            text += f" In the other tiles, look near {named}."
        warnings.append(Caution(text, kind, [*first.places, *elsewhere]))
    return tuple(warnings)


def joined_verdict(
    findings: list[tuple[Tile, Finding]], rows: SourceList, explained: Floats, whole: Job
) -> dict[str, Any]:
    """Judge the whole as `recover` judges a tile."""
    energies = np.array([finding.energy for _, finding in findings])
    estimates = np.array([finding.result.error_estimate for _, finding in findings])
    estimate = float(energies @ estimates / (energies.sum() or 1))
    if whole.n_measurements is None:
        known = whole.samples.known
        message = summary(rows, whole.samples.values[known], explained[known])
    elif rows.forced:
        message = f"{forced_summary(rows)} The predicted NMSE is {estimate:.2g}."
    else:
        found = f"Found {len(rows)} pulse{'' if len(rows) == 1 else 's'}"
        message = f"{found if len(rows) else 'There is no source'}"
        message += f"; the predicted NMSE is {estimate:.2g}."
    return {"error_estimate": estimate, "converged": estimate < TRUSTED, "message": message}
