"""The fit of real data: samples, their errors and a mask go in; a pulse and sources come out.

    samples = Σ_j α_j h_j(t − c_j) + background + noise

A search chooses the sources under one score. What they cannot explain stays in the residual, where
the flags, the warnings and the user can see it. The fit knows nothing of Φ. Start reading at
`score.py`, and then `search.py`.
"""

from pulsebook._fit.caution import Caution
from pulsebook._fit.denoise import denoise
from pulsebook._fit.listing import list_sources
from pulsebook._fit.loop import fit, improve
from pulsebook._fit.model import Model
from pulsebook._fit.parts import adapted
from pulsebook._fit.samples import Request, Samples
from pulsebook._fit.saturation import possible_limit
from pulsebook._fit.score import SOURCE_PENALTY
from pulsebook._fit.source_list import (
    COLUMNS,
    SourceFlag,
    SourceList,
    forced_summary,
    place_flags,
    summary,
)
from pulsebook._fit.starts import first_model, other_starts
from pulsebook._fit.warnings import poor_fit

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
    "other_starts",
    "place_flags",
    "poor_fit",
    "possible_limit",
    "summary",
]
