"""The fit of real data: samples, their errors and a mask go in; a pulse and sources come out.

    samples = Σ_j α_j h_j(t − c_j) + background + noise

A search chooses the sources under one score. What they cannot explain stays in the residual, where
the flags, the warnings and the user can see it. The fit knows nothing of Φ.

Start reading at `score.py`. The moves and the loop are in `recordings/` and in `images/`, and both
try their moves with `trials.py`. `lists/` turns the outcome into what a user reads.
"""

from pulsebook._fit.denoise import denoise
from pulsebook._fit.images import adapted
from pulsebook._fit.lists import (
    COLUMNS,
    Caution,
    SourceFlag,
    SourceList,
    forced_summary,
    list_sources,
    measured_on_grid,
    place_flags,
    poor_fit,
    summary,
)
from pulsebook._fit.loop import first_model, fit, improve, other_starts
from pulsebook._fit.model import Model
from pulsebook._fit.samples import Request, Samples
from pulsebook._fit.saturation import possible_limit
from pulsebook._fit.score import SOURCE_PENALTY

__all__ = [
    "COLUMNS",
    "SOURCE_PENALTY",
    "Caution",
    "Model",
    "Request",
    "Samples",
    "SourceFlag",
    "SourceList",
    "adapted",
    "denoise",
    "first_model",
    "fit",
    "forced_summary",
    "improve",
    "list_sources",
    "measured_on_grid",
    "other_starts",
    "place_flags",
    "poor_fit",
    "possible_limit",
    "summary",
]
