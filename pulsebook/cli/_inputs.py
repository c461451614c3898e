"""What ``pulsebook recover`` was given: an image, a recording, or measurements made elsewhere."""

import re
import zipfile
from argparse import Namespace
from pathlib import Path
from typing import Literal

import numpy as np
from astropy.nddata import NDData

from pulsebook import astro, traces
from pulsebook._common.checks import Floats, Shape, as_shape, number_array, real_array, shape_text
from pulsebook.cli._options import MAX_GIVEN_PHI
from pulsebook.simulation import MAX_TILED, check_size


def kind_of(path: Path) -> Literal["an image", "a recording", "measurements"]:
    """Tell the kind of a file by its content and, where that leaves it open, by its name."""
    if path.exists() and not path.is_file():  # a pipe would lose the bytes that are read here
        raise OSError(f"'{path}' is a directory, a pipe or a device; give a file")
    with path.open("rb") as file:
        start = file.read(8)
    name = path.name.lower()
    is_packed = start.startswith((b"\x1f\x8b", b"BZh", b"\xfd7zXZ"))
    if start.startswith(b"SIMPLE ") or (is_packed and not re.search(r"\.(csv|tsv|txt)\.", name)):
        return "an image"
    if name.endswith(".npz") or (start.startswith(b"PK") and not name.endswith((".xlsx", ".zip"))):
        return "measurements"
    return "an image" if re.search(r"\.(fits?|fts)(\.\w+)?$", name) else "a recording"


def read_image(path: Path, options: Namespace) -> NDData:
    """Read the crop that the flags ask for."""
    size = {"size": options.size} if options.whole or options.size else {}
    if options.size and options.tile is None and not options.positions:
        check_size(options.size)
    return astro.load_crop(
        path,
        " ".join(options.sky) if options.sky else options.center,
        **size,
        hdu=options.hdu,
        plane=options.plane,
        mask_flags=options.mask_flags or False,
        errors=not options.ignore_errors,
        saturation=options.saturation,
        max_pixels=MAX_TILED,
    )


def read_recording(path: Path, options: Namespace) -> traces.Trace:
    """Read the window that the flags ask for."""
    trace = traces.load_trace(
        path, options.column, options.rate,
        decimal=options.decimal, start=options.start or 0, length=options.length,
    )  # fmt: skip
    if np.ptp(trace.values) == 0:
        raise ValueError(
            f"There is nothing to recover in samples that are constant at {trace.values[0]:g}; "
            "choose another --column or --start."
        )
    return trace


def read_pulse(path: Path | None, is_image: bool) -> Floats | None:
    """Read the known pulse, if there is one."""
    if path is None:
        return None
    if path.suffix.lower() == ".npy":
        with path.expanduser().open("rb") as file:
            return real_array("--pulse", np.lib.format.read_array(file, allow_pickle=False))
    return (astro.load_psf if is_image else traces.load_pulse)(path.expanduser())


def read_frame(path: Path, shape: Shape) -> NDData:
    """Read the WCS that goes with measurements of this shape, as a frame without pixels."""
    frame = astro.blank_frame(path.expanduser(), None)
    if frame.wcs is None:
        raise ValueError(f"--wcs needs an image with sky coordinates, but {path.name!r} has none")
    if frame.data.shape != shape:
        raise ValueError(
            f"--wcs has {shape_text(frame.data.shape)} pixels, but the measurements are of "
            f"{shape_text(shape)}; give the image of the same field and size"
        )
    return NDData(np.full(shape, np.nan), wcs=frame.wcs)


def read_measurements(path: Path) -> tuple[Floats, Floats, Shape, Floats | None]:
    """Read Φ, y, the signal's shape and any noise from an .npz file, without ever unpickling."""
    names = ("phi", "y", "shape")
    advice = "save plain arrays with numpy.savez(file, phi=phi, y=y, shape=shape)"
    if not zipfile.is_zipfile(path):
        raise OSError(f"{path.name!r} is truncated, or is not an .npz file; {advice}")
    try:
        with zipfile.ZipFile(path) as archive:
            if missing := [name for name in names if f"{name}.npy" not in archive.namelist()]:
                raise ValueError(f"it has no {' or '.join(missing)}")
            phi, y, shape = (_read_array(archive, name) for name in names)
            noise = _read_array(archive, "noise") if "noise.npy" in archive.namelist() else None
    except Exception as error:  # a damaged archive can make zipfile or NumPy raise many kinds
        raise ValueError(f"{path.name!r} cannot be used ({error}); {advice}") from error
    if shape.size not in (1, 2) or np.iscomplexobj(shape) or (shape % 1).any():
        raise ValueError(f"shape must be a length, or (height, width); got {shape.ravel()[:5]}")
    return phi, y, as_shape("shape", [int(length) for length in shape.flat]), noise


def _read_array(archive: zipfile.ZipFile, name: str) -> Floats:
    """Read one array, once its header has shown that it is plain and not too large."""
    npy = np.lib.format
    with archive.open(f"{name}.npy") as file:
        is_old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)
        if dtype.kind not in "biufc":
            raise ValueError(f"{name} holds text or pickled objects, which are never loaded")
        if np.prod(shape, dtype=float) > MAX_GIVEN_PHI:
            raise ValueError(f"{name} is over the limit of {MAX_GIVEN_PHI:,} entries")
        file.seek(0)
        return number_array(name, npy.read_array(file, allow_pickle=False))
