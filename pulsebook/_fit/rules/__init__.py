"""The fit of a recording, in which rules and not the search decide which sources stay."""

from pulsebook._fit.rules.events import duration
from pulsebook._fit.rules.loop import finished, improve
from pulsebook._fit.rules.satellites import without_satellites
from pulsebook._fit.rules.score import n_charged, scores
from pulsebook._fit.rules.verdict import depth, judged

__all__ = [
    "depth",
    "duration",
    "finished",
    "improve",
    "judged",
    "n_charged",
    "scores",
    "without_satellites",
]
