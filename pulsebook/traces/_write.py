"""The spikes of a result, and the result as CSV. docs/traces.md gives the layout."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pulsebook import __version__
from pulsebook._common.saving import FilePath, save_csv
from pulsebook._common.windows import on_own_samples
from pulsebook.recovery import Result
from pulsebook.recovery.columns import centers, check_pair, qualities, row_order, sizes
from pulsebook.simulation import Simulation

from ._trace import Trace

_FORMAT = 1  # Later releases may add columns and remarks, but not change what these mean.


class _Spikes(dict[str, NDArray[Any]]):
    """Columns that also know their units and the list's depth, for `astro.write_catalog`."""

    units: dict[str, str]
    meta: dict[str, Any]


def spikes(result: Result, trace: Trace | None = None) -> dict[str, NDArray[Any]]:
    """List the spikes of a result: in order of time, or in that of given `positions`.

    Returns
    -------
    dict of str to ndarray
        ``sample`` is the centroid of each spike's core, counted from the start of the file, and
        ``time`` the same in seconds, if the trace has a rate. ``height`` is the spike's peak
        above the background, in the trace's unit. ``sample_err`` and ``height_err`` are 1σ errors,
        ``snr`` is that of the detection, and ``flags`` a sum of `SourceFlag` bits.
        ``height_err_stat``, ``chi2`` and ``fwhm`` (in samples) are as in `astro.catalog`.
        ``kind`` is the index into ``result.pulses`` of the spike's shape, and ``extent`` the FWHM
        of the Gaussian that widens it beyond that, in samples.
        The height at which half of the spikes would be listed is ``result.depth``.
    """
    trace = _checked(result, trace)
    order = row_order(result)
    places = centers(result)[order, 0]
    found = {"sample": trace.first + places}
    if trace.rate:
        found["time"] = trace.start + places / trace.rate
    columns = {name: column[order] for name, column in qualities(result).items()}
    found |= {
        "height": sizes(result)[order],
        "sample_err": columns["position_errors"][:, 0],
        "height_err": columns["amplitude_errors"],
        "snr": columns["snr"],
        "flags": columns["flags"],
        "height_err_stat": columns["statistical_errors"],
        "chi2": columns["chi2"],
        "fwhm": columns["fwhm"],
        "kind": columns["kinds"],
        "extent": columns["extents"],
    }
    listed = _Spikes(found)
    listed.units = {"time": "s"}
    if trace.unit:
        listed.units |= dict.fromkeys(("height", "height_err", "height_err_stat"), trace.unit)
    listed.meta = {"depth": float(result.depth)} if np.isfinite(result.depth) else {}
    return listed


def write_result(
    path: FilePath,
    result: Result,
    trace: Trace | None,
    overwrite: bool = False,
    *,
    settings: Mapping[str, Any] | None = None,
) -> None:
    """Save a result as CSV, one row a sample. The file appears whole or not at all.

    The arguments are those of `astro.write_result`, with a trace in place of the crop.
    ``load_trace(path, column="recovered")`` reads the recovery back.
    """
    like = _checked(result, trace)
    size, unit = len(like.values), f" ({like.unit})" if like.unit else ""
    steps = np.arange(size)
    columns: dict[str, Any] = (
        {"time (s)": like.start + steps / like.rate}
        if like.rate
        else {"sample": like.first + steps}
    )
    columns[f"recovered{unit}"] = result.signal
    if trace is not None:
        columns[f"original{unit}"] = trace.values
        columns[f"residual{unit}"] = trace.values - result.signal

    found = spikes(result, like)
    found = {name: column[np.isfinite(found["height"])] for name, column in found.items()}
    places = found["sample"] - like.first
    nearest = np.clip(np.rint(places), 0, size - 1).astype(np.intp)
    rows = on_own_samples(nearest[:, None], found["height"])[:, 0]
    columns[f"spike{unit}"] = np.bincount(rows, found["height"], size)
    columns["offset"], columns["pulse"] = np.zeros((2, size))
    columns["offset"][rows] = places - rows
    if result.stream and len(rows):
        columns["pulse"][: result.stream.pulse.size] = result.stream.pulse
    if result.flags is not None:
        labels = {"sample_err": "offset_err", "height_err": f"spike_err{unit}"}
        for name in ("sample_err", "height_err", "snr", "flags"):
            column = columns[labels.get(name, name)] = np.zeros(size, found[name].dtype)
            column[rows] = found[name]
    if trace is not None:
        columns[f"unexplained{unit}"] = trace.values - result.explained
    if result.kinds is not None:
        columns["kind"] = np.zeros(size, found["kind"].dtype)
        columns["kind"][rows] = found["kind"]
    for kind, pulse in enumerate(result.further_pulses, 1):
        columns[f"pulse {kind}"] = np.pad(pulse, (0, size - len(pulse)))

    remarks: dict[str, Any] = {
        "pulsebook trace format": _FORMAT,
        "creator": f"pulsebook {__version__}",
        "source": like.source,
        "first sample": like.first,
    }
    if isinstance(result, Simulation):
        remarks |= result.settings | {"nmse": result.nmse}
    remarks |= dict(settings or {})
    if remarks.get("pulse") is not None:
        remarks["pulse"] = "given"  # it is in the column of that name
    if remarks.get("positions") is not None:
        remarks["positions"] = "given"
    for name in ("error_estimate", "background", "converged", "message", "depth"):
        remarks[name] = getattr(result, name)
    remarks |= {f"warning {n}": text for n, text in enumerate(result.warnings, 1)}
    save_csv(path, remarks, columns, overwrite)


def _checked(result: Result, trace: Trace | None) -> Trace:
    if trace is None:
        trace = Trace(np.ravel(getattr(result, "signal", [])))
    if not isinstance(trace, Trace):
        raise ValueError(f"trace must be a Trace or None, got {type(trace).__name__}")
    check_pair(result, "trace", trace.values.shape)
    return trace
