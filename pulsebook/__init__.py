"""Sampling and recovery of pulse streams: S spikes convolved with one unknown pulse.

`import pulsebook` loads NumPy and SciPy only. The modules that need more (`astro`, `course`,
`datasets`, `experiments`, `plots`, `simulation`, `traces`) load when they are first used.
"""

from importlib import import_module
from types import ModuleType

from pulsebook import bounds, recovery, sensing, support
from pulsebook.model import PulseModel
from pulsebook.recovery import Result, SourceFlag, recover
from pulsebook.stream import PulseStream, add_noise, anchor_pulse, nmse

__version__ = "0.5.0"

__all__ = [
    "PulseModel",
    "PulseStream",
    "Result",
    "SourceFlag",
    "add_noise",
    "anchor_pulse",
    "bounds",
    "nmse",
    "recover",
    "recovery",
    "sensing",
    "support",
]


def __getattr__(name: str) -> ModuleType:
    if name in {"astro", "course", "datasets", "experiments", "plots", "simulation", "traces"}:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
