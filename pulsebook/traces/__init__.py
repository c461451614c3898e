"""Recordings: one channel of a text, NPY or WAV file, as floats."""

from ._load import load_trace
from ._trace import Trace

__all__ = ["Trace", "load_trace"]
