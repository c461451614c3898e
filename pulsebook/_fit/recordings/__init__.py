"""What the search needs for a recording: long pulses of several kinds, in noise that has a memory.

The score, the trials of moves and the errors are those of an image. They work behind the filter
that makes the noise white. Start reading at `search.py`.
"""

from pulsebook._fit.recordings.events import find_events, varying
from pulsebook._fit.recordings.noise import whitened
from pulsebook._fit.recordings.search import fit, improve, other_starts
from pulsebook._fit.recordings.starts import started

__all__ = ["find_events", "fit", "improve", "other_starts", "started", "varying", "whitened"]
