"""What every recovery method returns, and what it shows to a callback."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

from pulsebook._common.checks import Floats, Ints
from pulsebook._fit import SourceFlag as SourceFlag
from pulsebook.stream import PulseStream

TRUSTED = 0.25
"""A predicted NMSE below this counts as converged."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The outcome of a recovery. Failing to converge is an outcome too: read `message`.

    Attributes
    ----------
    signal : ndarray
        The best estimate ẑ, in the model's shape, background included. From `recover` on
        real data it holds more than `stream`: faint pulses, wings, an uneven background.
    explained : ndarray
        The listed sources plus the smooth background. Take it from the data to see the residual:
        whatever is not listed is still there. For the paper's methods it is `signal`.
    stream : PulseStream or None
        The fitted spikes and pulse; None for CoSaMP and block CoSaMP, which fit neither.
    background : float
        The fitted constant; 0 unless the method was called with `background=True`, or `recover`
        found one.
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
    pulse_center : ndarray of shape (ndim,), or None
        From `recover`: the index into the pulse of the point that a source's place refers
        to. Its centre is ``positions + offsets + pulse_center``.
    amplitude_errors, position_errors, snr, flags : ndarray or None
        From `recover`, for each source of `stream`: 1σ errors, the signal-to-noise ratio of its
        detection, and a sum of `SourceFlag`s. `astro.catalog` and `traces.spikes` tabulate them.
    statistical_errors, chi2, fwhm : ndarray or None
        Likewise: the amplitude's error without that of the pulse, which all sources share; the
        reduced χ² of its core; and its own width, in samples.
    extents : ndarray or None
        Likewise: the FWHM of the Gaussian that blurs a source beyond the pulse, in samples. It is 0
        for a star.
    kinds : ndarray or None
        Likewise: the index into `pulses` of the shape that a source has. `stream` draws all of
        them with the common pulse, at their own heights.
    further_pulses : tuple of ndarray
        The pulses of kind 1 and up, such as that of a second neuron. Each has unit norm, and its
        centre on its middle sample. Only a recording can have any.
    aperture_fluxes : ndarray of shape (S, 10), or None
        From `recover` on an image: each source's light within circles of 3 to 64 pixels, and NaN
        for those beyond 3 FWHM. `astro.catalog` takes its ``flux_aper`` from them.
    depth : float
        From `recover`: the flux of a star, or the height of a spike, at which half of such
        sources would be listed. It is in the units of the signal.
    forced : bool
        Whether the sources are the `positions` that were given, in their order.
    common_offset : ndarray of shape (ndim,), or None
        How far the bright stars lie from their given `positions`, in NumPy's axis order. All were
        measured with this offset. It is None if the stars show none.
    warnings : tuple of str
        From `recover`: why the list of sources may be wrong, and what to try. It is empty if
        nothing suggests that. `converged` judges `signal`, and says nothing of the list. Each text
        also has a short `kind`, and the `places` that it concerns, as indices in NumPy's order.
    outliers : tuple of int
        From `recover`: the indices of the measurements that it left out as bad.
    """

    signal: Floats = field(repr=False)
    explained: Floats = field(default=None, repr=False)  # type: ignore[arg-type]
    stream: PulseStream | None = field(repr=False)
    background: float
    residuals: Floats = field(repr=False)
    converged: bool
    message: str
    error_estimate: float | None = None
    offsets: Floats | None = field(default=None, repr=False)
    amplitude_errors: Floats | None = field(default=None, repr=False)
    position_errors: Floats | None = field(default=None, repr=False)
    snr: Floats | None = field(default=None, repr=False)
    flags: Ints | None = field(default=None, repr=False)
    statistical_errors: Floats | None = field(default=None, repr=False)
    fwhm: Floats | None = field(default=None, repr=False)
    extents: Floats | None = field(default=None, repr=False)
    kinds: Ints | None = field(default=None, repr=False)
    chi2: Floats | None = field(default=None, repr=False)
    aperture_fluxes: Floats | None = field(default=None, repr=False)
    pulse_center: Floats | None = field(default=None, repr=False)
    further_pulses: tuple[Floats, ...] = field(default=(), repr=False)
    depth: float = field(default=math.nan, repr=False)
    forced: bool = field(default=False, repr=False)
    common_offset: Floats | None = field(default=None, repr=False)
    warnings: tuple[str, ...] = ()
    outliers: tuple[int, ...] = field(default=(), repr=False)

    @property
    def pulses(self) -> tuple[Floats, ...]:
        """The pulse of each kind: `stream.pulse`, and then the `further_pulses`."""
        return () if self.stream is None else (self.stream.pulse, *self.further_pulses)

    def __post_init__(self) -> None:
        if vars(self).get("explained") is None:
            object.__setattr__(self, "explained", self.signal)

    def __setstate__(self, state: dict[str, object]) -> None:
        """A pickle from an older version lacks the newer fields, which keep their defaults."""
        vars(self).update(state)
        self.__post_init__()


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
