"""What every recovery method returns, and what it shows to a callback."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

from pulsebook._checks import Floats, Ints
from pulsebook.stream import PulseStream


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The outcome of a recovery. Failing to converge is an outcome too: read `message`.

    Attributes
    ----------
    signal : ndarray
        The best estimate ẑ, in the model's shape, background included. From `recover` on
        real data it holds more than `stream`: faint pulses, wings, an uneven background.
    stream : PulseStream or None
        The fitted spikes and pulse; None for CoSaMP and block CoSaMP, which fit neither.
    background : float
        The fitted constant; 0 unless the method was called with `background=True`.
    residuals : ndarray
        ‖y − Φẑ‖ after each step that led to this estimate, in the units of y.
    converged : bool
        For `recover`: the estimate can be trusted (`error_estimate` is below 0.25). For the
        other methods: the residual vanished, which on noisy data it cannot.
    message : str
        One or two sentences on how it ended and, after a failure, what to try.
    error_estimate : float or None
        From `recover`: the NMSE that it predicts for `signal`, from Φ and y alone. Noise in the
        measured signal counts as error.
    offsets : ndarray of shape (S, ndim), or None
        From `recover`: how far each pulse lies from its place in `stream`, in fractions of a
        sample. A feature at index i of the pulse lies at ``positions + offsets + i``.
    """

    signal: Floats = field(repr=False)
    stream: PulseStream | None = field(repr=False)
    background: float
    residuals: Floats = field(repr=False)
    converged: bool
    message: str
    error_estimate: float | None = None
    offsets: Floats | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class State:
    """One iteration, as a callback sees it.

    Attributes
    ----------
    start, iteration : int
        Which starting point this is, and the iteration within it. Both count from 0.
    stream : PulseStream
        The current estimate. `support` and `pulse` are its positions and its pulse.
    residual : float
        ‖y − Φẑ‖, in the units of y.
    """

    start: int
    iteration: int
    stream: PulseStream = field(repr=False)
    residual: float

    @property
    def support(self) -> Ints:
        """The current positions, of shape (S, ndim)."""
        return self.stream.positions

    @property
    def pulse(self) -> Floats:
        """The current pulse."""
        return self.stream.pulse


Callback: TypeAlias = Callable[[State], object]
