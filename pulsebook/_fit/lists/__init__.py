"""From a fitted model to what a user reads: the list, with its errors, flags and warnings.

Nothing here changes the model. Start reading at `listing.py`.
"""

from pulsebook._fit.lists.caution import Caution
from pulsebook._fit.lists.listing import list_sources
from pulsebook._fit.lists.moments import measured_on_grid
from pulsebook._fit.lists.source_list import (
    COLUMNS,
    SourceFlag,
    SourceList,
    forced_summary,
    place_flags,
    summary,
)
from pulsebook._fit.lists.warnings import poor_fit

__all__ = [
    "COLUMNS",
    "Caution",
    "SourceFlag",
    "SourceList",
    "forced_summary",
    "list_sources",
    "measured_on_grid",
    "place_flags",
    "poor_fit",
    "summary",
]
