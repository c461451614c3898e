"""The result of a simulated recovery."""

from dataclasses import dataclass, field
from typing import Any

from pulsebook.recovery import Result


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulation(Result):
    """A `Result` that was checked against the data, and remembers how it was made.

    Attributes
    ----------
    nmse : float
        The true error, ‖ẑ − z‖² / ‖z − median z‖² over the samples that are not masked.
        The data's own noise counts as error. NaN for constant data.
    n_measurements : int
        How many measurements were used in all.
    settings : dict
        The keywords that make this result again.
    """

    nmse: float
    n_measurements: int
    settings: dict[str, Any] = field(repr=False)
