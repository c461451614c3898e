"""A list of sources as text, for the command line and the workbenches alike.

`sources` is a table from `astro.catalog` or `traces.spikes`, and `unit` is that of its sizes.
"""

from typing import Any

import numpy as np

from pulsebook._common.text import aligned, printable
from pulsebook.recovery.columns import FLAG_KEY, flag_names
from pulsebook.recovery.result import Result

# The columns and their formats. Those that judge a source come early, as a narrow screen hides
# the last ones.
_FORMATS = {
    "id": "d",
    "name": "s",
    "x": ".2f",
    "y": ".2f",
    "sample": ".2f",
    "time": ".6f",
    "flux": ".6g",
    "flux_err": ".4g",
    "flux_limit": ".4g",
    "height": ".6g",
    "height_err": ".3g",
    "kind": "d",
    "mag": ".3f",
    "mag_err": ".3f",
    "snr": ".1f",
    "chi2": ".2f",
    "fwhm": ".2f",
    "extent": ".2f",
    "flags": "s",
    "flux_aper": ".6g",
    "x_err": ".2g",
    "y_err": ".2g",
    "sample_err": ".2g",
    "ra": ".7f",
    "dec": ".7f",
}


def table_lines(sources: Any, unit: str, most: int) -> list[str]:
    """Return the heading, and a line for each of the first `most` sources."""
    columns = {name: np.asarray(sources[name])[:most] for name in _FORMATS if name in {**sources}}
    columns = {"id": 1 + np.arange(len(columns["flags"]))} | columns
    for name in "kind", "extent":
        if not np.any({**sources}.get(name, 0)):  # where all are alike, it would only take room
            columns.pop(name, None)
    cells = {name: _cells(name, values) for name, values in columns.items()}

    limited = np.flatnonzero(np.isfinite(columns.get("flux_limit", [])))
    if len(limited):
        cells["flux_limit"] = [cell.replace("nan", "-") for cell in cells["flux_limit"]]
    else:
        cells.pop("flux_limit", None)
    if "mag" in cells:
        for index in limited:  # the magnitude of noise would mean nothing
            cells["mag"][index] = f"fainter than {np.asarray(sources['mag_limit'])[index]:.2f}"
            cells["mag_err"][index] = "-"

    units = {"flux": unit, "height": unit, "time": "s", "ra": "deg", "dec": "deg"}
    heading = [f"{name} ({units[name]})" if units.get(name) else name for name in cells]
    return aligned([heading, *zip(*cells.values(), strict=True)])


def table_key(sources: Any) -> dict[str, str]:
    """Explain the flags that occur, and the upper limits if there are any."""
    key = {flag_names(flag): FLAG_KEY[flag] for flag in FLAG_KEY if any(sources["flags"] & flag)}
    if np.isfinite({**sources}.get("flux_limit", [])).any():
        key["flux_limit"] = "the 3σ upper limit on the flux, where the S/N is below 3"
    if np.any({**sources}.get("kind", 0)):
        key["kind"] = "which of the pulses a spike has; 0 is the common one"
    if np.any({**sources}.get("extent", 0)):
        unit = "samples; 0 for a plain spike" if "kind" in {**sources} else "pixels; 0 for a star"
        key["extent"] = f"the FWHM of a source's own blur, in {unit}"
    return key


def depth_text(result: Result, sources: Any, unit: str) -> str:
    """Say how faint a source can be, and still be listed."""
    if np.isnan(result.depth):
        return "The depth is unknown, as no source shows the pulse."
    depth = f"{getattr(sources, 'meta', {}).get('depth', result.depth):.3g} {unit}".rstrip()
    if "maglim" in getattr(sources, "meta", {}):
        depth += f", or magnitude {sources.meta['maglim']:.2f}"
    size = "flux" if result.signal.ndim == 2 else "height"
    return f"Depth: {depth}. Half of the sources of this {size} would be listed."


def _cells(name: str, values: Any) -> list[str]:
    if name == "flags":
        return [flag_names(flags) for flags in values]
    if name == "name":
        return [printable(text, 30) for text in values]
    form = _time_format(values) if name == "time" else _FORMATS[name]
    return [format(value, form) for value in values]


def _time_format(times: Any) -> str:
    """Enough digits to tell the spikes apart. On an oscilloscope they may be nanoseconds apart."""
    latest = np.abs(times).max(initial=0)
    if latest < 1e-5:
        return ".4g"
    gaps = np.abs(np.diff(times))
    least = gaps[gaps > 0].min(initial=latest)
    return f".{int(np.clip(3 - np.log10(least), 6, 12))}f"
