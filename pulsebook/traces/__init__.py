"""Recordings: one channel of a text, NPY or WAV file in; spikes and a CSV file out."""

from ._load import load_pulse, load_trace
from ._trace import Trace
from ._write import spikes, write_result

__all__ = ["Trace", "load_pulse", "load_trace", "spikes", "write_result"]
