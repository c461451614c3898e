"""Simulated measurements of real data: how well would M measurements have done?

A telescope or an amplifier recorded every sample. Here they are multiplied by a random Φ, and
`recover` sees only Φ and y. The samples come back at the end, to tell the true error.
"""

from pulsebook.simulation._measure import (
    MAX_DENSE,
    MAX_SAMPLES,
    Sensing,
    check_size,
    measure,
    real_model,
    recorded_seed,
    sensing_kind,
)
from pulsebook.simulation._recover import measure_and_recover
from pulsebook.simulation._result import Simulation
from pulsebook.simulation._samples import known_samples, sample_errors, saturation, true_error
from pulsebook.simulation._tiled import MAX_TILED, recover_in_tiles

__all__ = [
    "MAX_DENSE",
    "MAX_SAMPLES",
    "MAX_TILED",
    "Sensing",
    "Simulation",
    "check_size",
    "known_samples",
    "measure",
    "measure_and_recover",
    "real_model",
    "recorded_seed",
    "recover_in_tiles",
    "sample_errors",
    "saturation",
    "sensing_kind",
    "true_error",
]
