"""One explanation of the samples."""

from dataclasses import dataclass
from functools import cached_property

from pulsebook._common.checks import Floats
from pulsebook._fit.background import Background
from pulsebook._fit.noise import Noise
from pulsebook._fit.pulse import Pulse
from pulsebook._fit.samples import Samples
from pulsebook._fit.sources import Sources


@dataclass(frozen=True, eq=False)
class Model:
    """samples = sources + background + noise.

    `guess` is the pulse that was given, if any. If the noise `is_coloured`, it includes the lumps
    of an uneven sky.
    """

    sources: Sources
    background: Background
    noise: Noise
    guess: Pulse | None = None
    rounds: int = 0
    is_coloured: bool = False

    @cached_property
    def signal(self) -> Floats:
        return self.background.values + self.sources.light

    @property
    def freedom(self) -> float:
        return self.background.freedom + self.sources.freedom

    def residual(self, samples: Samples) -> Floats:
        return samples.values - self.signal
