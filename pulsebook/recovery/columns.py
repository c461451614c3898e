"""The sources of a result, as catalogues, lists of spikes and figures all read them."""

from typing import Any

import numpy as np

from pulsebook._common.checks import Floats, Ints, Shape, shape_text
from pulsebook._common.windows import core_center, unit_size
from pulsebook._fit import COLUMNS
from pulsebook.recovery.result import Result, SourceFlag

# What a flag means, in a line, for the key beside a table.
FLAG_KEY = {
    SourceFlag.EDGE: "an edge cuts off part of its core",
    SourceFlag.MASKED: "part of its core is masked or flagged, or on a hot pixel or a bad line",
    SourceFlag.SATURATED: "its top is cut off, so it was measured from its flanks",
    SourceFlag.BLENDED: "a neighbour adds a tenth or more to the light in its core",
    SourceFlag.SHAPE: "it is not of the pulse's shape: a galaxy, a trail, an event of another kind",
    SourceFlag.NO_DATA: "the position is outside the data, or wholly masked",
    SourceFlag.BAD_FRAME: "the frame is cloudy, lost, unreadable, or marked as bad in its file",
}


def pulse_center(result: Result) -> Floats:
    """Return the point of the pulse that positions refer to, as an index into its window."""
    assert result.stream is not None
    return core_center(result.stream.pulse) if result.pulse_center is None else result.pulse_center


def centers(result: Result) -> Floats:
    """Return the centre of each pulse, shape (S, ndim), in NumPy axis order."""
    if (stream := result.stream) is None:
        return np.empty((0, result.signal.ndim))
    places = stream.positions + pulse_center(result)
    if result.offsets is not None:
        places += result.offsets
    return (places + 0.5) % stream.shape - 0.5 if stream.periodic else places


def row_order(result: Result) -> Ints:
    """Return the order of the sources: as given, or else by brightness (stars) or time (spikes)."""
    if result.forced:
        return np.arange(len(centers(result)))
    keys = centers(result)[:, 0] if result.signal.ndim == 1 else -sizes(result)
    return np.argsort(keys, kind="stable")


def sizes(result: Result) -> Floats:
    """Return the flux of each star or the height of each spike, in the units of the signal."""
    if result.stream is None:
        return np.empty(0)
    amplitudes = result.stream.amplitudes
    if result.flags is not None:
        amplitudes = np.where(result.flags & SourceFlag.NO_DATA, np.nan, amplitudes)
    return amplitudes * unit_size(result.stream.pulse, pulse_center(result))


def magnitudes(fluxes: Any, zero_point: float) -> Floats:
    """Return the magnitude of each flux; NaN unless the flux is positive."""
    return zero_point - 2.5 * np.log10(np.where(np.greater(fluxes, 0), fluxes, np.nan))


def qualities(result: Result) -> dict[str, Any]:
    """Return the columns that judge the sources, named as in `Result`; errors are of `sizes`.

    Only `recover` gives them; for other methods they are NaN, and no flag is set.
    """
    unknown = np.full(centers(result).shape, np.nan)
    blanks = {"position_errors": unknown, "flags": np.zeros(len(unknown), dtype=np.intp)}
    blanks["kinds"] = blanks["flags"]
    columns = {name: getattr(result, name) for name in COLUMNS}
    for name in COLUMNS:
        if columns[name] is None:
            columns[name] = blanks.get(name, unknown[:, 0])
    scale = abs(unit_size(result.stream.pulse, pulse_center(result))) if result.stream else 1
    for name in ("amplitude_errors", "statistical_errors"):
        columns[name] = scale * columns[name]
    return columns


def flag_names(flags: int) -> str:
    """Write a source's flags for a table on screen: "edge,blended", or "-" for none."""
    return ",".join(str(flag.name).lower() for flag in SourceFlag(int(flags))) or "-"


def check_pair(result: Result, name: str, shape: Shape) -> None:
    """Refuse a result that cannot have come from data of this shape."""
    if not isinstance(result, Result):
        raise ValueError(f"result must be a pulsebook Result, got {type(result).__name__}")
    if result.signal.shape != shape:
        raise ValueError(
            f"result has shape {shape_text(result.signal.shape)}, but {name} has shape "
            f"{shape_text(shape)}; pass the {name} that was measured"
        )
