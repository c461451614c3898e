"""`recover`: the best method that we have."""

from numpy.typing import ArrayLike

from pulsebook._checks import Seed
from pulsebook.model import PulseModel
from pulsebook.recovery._operator import Phi
from pulsebook.recovery.iterative import iterative_support
from pulsebook.recovery.result import Result


def recover(
    phi: Phi,
    y: ArrayLike,
    model: PulseModel,
    *,
    background: bool = False,
    rng: Seed = None,
    progress: bool = False,
) -> Result:
    """Recover a pulse stream with Algorithm 2."""
    return iterative_support(phi, y, model, background=background, rng=rng)
