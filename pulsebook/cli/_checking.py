"""Mistakes in the flags of ``pulsebook recover``, found before any work is done."""

import math
from argparse import Namespace
from pathlib import Path

from pulsebook import astro
from pulsebook._common.checks import number_between
from pulsebook._common.saving import check_target

_IMAGE_FLAGS = "center sky whole size hdu plane mask_flags ignore_errors saturation"
_TRACE_FLAGS = "column rate decimal start length"
# Flags that would have no effect are refused, so that nobody believes they had one.
_UNUSED_WITH = {
    "an image": f"{_TRACE_FLAGS} periodic wcs",
    "a recording": f"{_IMAGE_FLAGS} periodic wcs zero_point",
    "measurements": f"{_IMAGE_FLAGS} {_TRACE_FLAGS} measurements sweep tile overlap sensing",
    "--sweep": "measurements whole tile positions catalog",
    "--positions": "spikes",
    "--whole": "size",
    "--pulse": "pulse_size",
}
_NEEDS = {
    "trials": "sweep",
    "sensing": "measurements sweep",
    "overlap": "tile whole",
    "jobs": "sweep tile whole",
}
_FIGURE_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_flags(options: Namespace, kind: str) -> None:
    given = {key for key, value in vars(options).items() if not (value is None or value is False)}
    for case, unused in _UNUSED_WITH.items():
        clashes = [key for key in unused.split() if key in given]
        if clashes and (case == kind or (case.startswith("--") and case[2:] in given)):
            flag = clashes[0].replace("_", "-")
            raise ValueError(f"--{flag} does not go with {case}; leave it out")
    if kind == "a recording" and given.isdisjoint({"measurements", "sweep"}):
        given.add("tile")  # a long one goes in tiles unasked
    if kind == "frames":
        given.add("tile")  # workers share the frames as they do tiles
    for key, needed in _NEEDS.items():
        if key in given and given.isdisjoint(needed.split()):
            raise ValueError(f"--{key} needs --{' or --'.join(needed.split())}")
    if options.zero_point is not None:
        number_between("--zero-point", options.zero_point, -math.inf)
    if options.jobs == 0:
        raise ValueError("--jobs must be a number of processes, or -1 for all cores; got 0")


def check_outputs(options: Namespace, *sources: Path) -> None:
    """Find out whether the results can be saved."""
    outputs = [("--out", options.out), ("--plot", options.plot)]
    outputs += [("--catalog", path) for path in options.catalog or ()]
    given = *sources, options.pulse, options.positions, options.wcs
    inputs = [path.expanduser() for path in given if path]
    targets: dict[Path, str] = {}
    for flag, path in outputs:
        if path is None:
            continue
        if path.expanduser().exists() and any(map(path.expanduser().samefile, inputs)):
            raise ValueError(f"{flag} names the input file; choose another name")
        if (other := targets.setdefault(check_target(path, options.overwrite), flag)) != flag:
            raise ValueError(f"{other} and {flag} name the same file; give each its own")
    if options.plot and options.plot.suffix.lower() not in _FIGURE_FORMATS:
        raise ValueError(f"--plot must end in .png, .pdf, .svg or .jpg; got '{options.plot}'")


def check_suffix(options: Namespace, is_image: bool) -> None:
    """Find out whether the formats that are asked for suit the data."""
    out, as_fits = options.out, is_image and options.sweep is None
    suffixes = (".fits", ".fit", ".fts", ".fits.gz") if as_fits else (".csv", ".txt")
    if out and out.suffix and not out.name.lower().endswith(suffixes):
        raise ValueError(f"--out must end in {suffixes[0]} for this result; got '{out}'")
    formats = [suffix for suffix in astro.CATALOG_FORMATS if is_image or suffix != ".reg"]
    for catalog in options.catalog or ():
        if catalog.suffix.lower() not in formats:
            raise ValueError(f"--catalog must end in {' or '.join(formats)}; got '{catalog}'")
