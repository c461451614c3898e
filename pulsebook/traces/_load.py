"""Reading a recording, whichever form it has."""

import io
import math
import os
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from pulsebook._checks import Floats

from ._binary import WAV_SIGNATURES, read_npy, read_wav, refuse_other_formats
from ._columns import read_text
from ._trace import Trace, quoted


def load_trace(
    path: str | os.PathLike[str] | bytes | bytearray | memoryview | IO[bytes],
    column: int | str | None = None,
    rate: float | None = None,
    *,
    decimal: Literal[".", ","] | None = None,
) -> Trace:
    """Read one channel of a recording from delimited text, an NPY file or a WAV file.

    The content decides the format; the file's name plays no part.

    Parameters
    ----------
    path : str, path, bytes or binary file
        The file.
    column : int or str, optional
        The channel: a name from the header, or an index from 0. In a text file every column
        counts, the time column too. Needed when there is more than one channel.
    rate : float, optional
        Samples per second. It takes the place of the rate in the file.
    decimal : {".", ","}, optional
        The decimal mark of a text file, for the few that leave it open.

    Returns
    -------
    Trace

    Raises
    ------
    OSError
        If the file is missing, damaged or in another format.
    ValueError
        If it has a gap or a bad cell, or can be read in more than one way.

    Examples
    --------
    >>> from pulsebook import datasets
    >>> trace = load_trace(datasets.path("neuron"))
    >>> trace.values.shape, trace.rate, trace.unit
    ((1024,), 4000.0, 'mV')
    """
    if rate is not None:
        if isinstance(rate, bool) or not isinstance(rate, Real) or not 0 < float(rate) < math.inf:
            raise ValueError(f"rate must be a positive number, in hertz; got {quoted(rate)}.")
        rate = float(rate)
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.', ',' or None; got {quoted(decimal)}.")

    content, source = _read(path)
    if content.startswith(b"\x93NUMPY"):
        trace = read_npy(content, column)
    elif content.startswith(WAV_SIGNATURES) and content[8:12] == b"WAVE":
        trace = read_wav(content, column)
    else:
        refuse_other_formats(content)
        trace = read_text(content, column, rate, decimal)

    notes = trace.notes
    if rate and trace.rate and not math.isclose(rate, trace.rate, rel_tol=1e-6):
        notes += (f"Used the given rate, {rate:g} Hz, although the file says {trace.rate:g} Hz.",)
    return replace(trace, rate=rate or trace.rate, source=source, notes=notes)


def load_pulse(path: Any) -> Floats:
    """Read a pulse for ``pulse=``: that of a file from `write_result`, or else the only channel.

    It must have the recording's sampling rate, and a baseline of zero.
    """
    is_result = _read(path)[0].startswith(b"# pulsebook trace format")
    pulse = load_trace(path, "pulse" if is_result else None).values
    return np.trim_zeros(pulse, "b") if is_result else pulse


def _read(path: object) -> tuple[bytes, str | None]:
    """Return a file's content and its printable name."""
    name: object = None
    if isinstance(path, str | os.PathLike):
        file = Path(path).expanduser()
        if not file.exists():
            raise FileNotFoundError(f"There is no file {str(path)!r}; check the path.")
        content, name = file.read_bytes(), path
    elif isinstance(path, bytes | bytearray | memoryview):
        content = bytes(path)
    elif hasattr(path, "read") and not isinstance(path, io.TextIOBase):
        if isinstance(path, io.IOBase) and path.seekable():
            path.seek(0)
        content, name = path.read(), getattr(path, "name", None)
    else:
        raise ValueError(
            "path must be a file's path, its bytes or a file opened in binary mode; "
            f"got {type(path).__name__}."
        )
    if not isinstance(name, str | os.PathLike):
        return content, None
    return content, "".join(char if char.isprintable() else "?" for char in Path(name).name)
