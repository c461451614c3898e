"""What the caller of `recover` knows or wants, beyond Φ, y and the model."""

import math
from dataclasses import dataclass

from pulsebook._checks import Floats, Shape


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `recover` of these names. `window` is the pulse's shape, if it was given."""

    window: Shape | None
    pulse: Floats | None
    adapt: bool
    min_snr: float
    saturation: float = math.inf
