"""The checked, rescaled measurements that every method works on, and the way back."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pulsebook._common.checks import Floats, Ints, number_array, real_array, shape_text
from pulsebook._common.windows import scatter
from pulsebook.model import PulseModel
from pulsebook.recovery._core.operator import Phi, as_operator, probes, stacked
from pulsebook.recovery._core.whitening import remove, whitening
from pulsebook.recovery.result import Result
from pulsebook.stream import PulseStream

# A residual below this share of ‖y‖ has vanished. It allows for single-precision input.
TOLERANCE = 1e-6
# Noise below this share of y's spread does less harm than it would do to lose the measurement.
_HARMLESS = 0.02


class Problem:
    """y = Φz, rescaled so that ‖y‖ = 1 and Φ's columns have unit norm on average.

    With `background=True`, the direction Φ1 is projected out of y and Φ. No method then needs
    to know about the constant: it is read off at the end, from what the estimate leaves over.

    Attributes
    ----------
    phi, y
        The operator and the measurements to fit.
    seen, n_seen
        Which samples are measured at all, and how many. A masked one has a zero column in Φ.
    n_measurements : int
        M, less one if a background is fitted. A complex measurement counts twice, and one that
        repeats others, is very noisy or is listed in `without` does not count.
    is_complete, is_direct : bool
        Whether there are as many measurements as samples that are seen; and if so, whether each
        is simply one of those samples.
    sample_variance : ndarray
        The relative variance of each sample's own noise.
    scale : float
        Turns an estimate into the user's units.
    """

    def __init__(
        self,
        phi: Phi,
        y: ArrayLike,
        model: PulseModel,
        background: bool,
        *,
        whiten: bool = False,
        noise: ArrayLike | None = None,
        without: Ints | tuple[()] = (),
    ) -> None:
        self.model, self.background = model, background
        self._bar: Any = None
        self._given_phi, self.is_complex, self.warnings = as_operator(phi)
        self.given_y = self._checked(y)
        self.sigmas = _checked_noise(noise, self.n_given)
        self.phi, self.y = self._given_phi, self.given_y
        sigmas = np.resize(self.sigmas, len(self.y))
        if len(without):
            kept = np.flatnonzero(~np.isin(np.arange(len(self.y)) % self.n_given, without))
            put_back = partial(scatter, kept, size=len(self.y))
            self.phi = self.phi.then(partial(np.take, indices=kept, axis=-1), put_back)
            self.y, sigmas = self.y[kept], sigmas[kept]
        self.seen = self.phi.seen()
        self.n_seen = int(self.seen.sum())

        self.is_direct = len(self.y) == self.n_seen and self._given_phi.picks_samples()
        self.sample_variance = np.ones(model.size)
        variances, rank = np.ones(len(self.y)), len(self.y)
        if noise is not None and self.is_direct:
            # Each measurement is one sample, so its noise is that sample's.
            own = self._as_samples(sigmas)[self.seen] ** 2
            self.sample_variance[self.seen] = own / np.quantile(own, 0.1)
        elif noise is not None:
            harmless = max(np.quantile(sigmas, 0.1), _HARMLESS * float(np.std(self.y)))
            variances = np.maximum(sigmas / harmless, 1) ** 2
        if whiten:
            transform, transpose, rank = whitening(self.phi, variances)
            self.phi, self.y = self.phi.then(transform, transpose), transform(self.y)
        self.is_complete = self.is_direct or rank >= self.n_seen
        self.n_measurements = max(min(rank, self.n_seen) - bool(background), 1)

        # What the background is read from: the measurements before Φ1 is projected out.
        self._full_phi, self._full_y = self.phi, self.y
        self._flat = self.phi.forward(np.ones(model.size))
        # Rows that sum to zero leave only rounding error: the level is then unknowable.
        self.sees_level = self._flat @ self._flat > 1e-20 * self.phi.energy()
        self._has_level = background and self.sees_level
        if self._has_level:
            project = partial(remove, direction=self._flat / np.linalg.norm(self._flat))
            self.phi, self.y = self.phi.then(project), project(self.y)

        column_norm = math.sqrt(self.phi.energy() / self.n_seen) or 1.0
        self._y_norm = float(np.linalg.norm(self.y))
        self.is_empty = self._y_norm <= 1e-13 * np.linalg.norm(self._full_y)
        self.phi = self.phi.then(lambda values: values / column_norm)
        self.y = self.y / (self._y_norm or 1.0)
        self.scale = (self._y_norm or 1.0) / column_norm

    @property
    def share_of_a_constant(self) -> float:
        """How much of ‖y‖² a constant signal would explain."""
        if self.is_empty or self.background or not self.sees_level:
            return 0.0
        return float((self._flat @ self.y) ** 2 / (self._flat @ self._flat))

    @property
    def n_given(self) -> int:
        """The length of the user's y."""
        return self._given_phi.shape[0] // (1 + self.is_complex)

    @cached_property
    def response_to_constant(self) -> Floats:
        """Φ1, for the user's Φ."""
        return self._given_phi.forward(np.ones(self.model.size))

    @cached_property
    def samples(self) -> Floats:
        """The signal itself, for a problem that `is_direct`."""
        return self._as_samples(self.given_y) / self.scale

    def _as_samples(self, values: Floats) -> Floats:
        return self._given_phi.adjoint(values / self.response_to_constant**2)

    @contextmanager
    def reporting(self, progress: bool) -> Iterator[None]:
        """Within this block, `report` moves a progress bar if one is wanted."""
        if not progress:
            yield
            return
        from tqdm.auto import tqdm

        with tqdm(desc="recover", unit=" steps") as self._bar:
            yield

    def report(self, stage: str, error: float) -> None:
        """Note one step of a long run. Their number is not known in advance."""
        if self._bar is not None:
            self._bar.set_postfix_str(f"{stage}, unexplained {error:.1e}", refresh=False)
            self._bar.update()

    def residual(self, estimate: Floats) -> Floats:
        """y − Φẑ for the user's y and Φ, background included, with any imaginary parts last."""
        signal = self.scale * estimate.ravel() + self.level(estimate)
        return self.given_y - self._given_phi.forward(signal)

    def in_units_of_y(self, misfits: ArrayLike) -> Floats:
        """Convert residual norms of a problem that was not whitened."""
        return np.asarray(np.multiply(self._y_norm, misfits))

    def result(
        self, estimate: Floats, stream: PulseStream | None, residuals: ArrayLike, **rest: Any
    ) -> Result:
        """Put an estimate back into the user's units, with its background."""
        level = self.level(estimate)
        return Result(
            signal=self.scale * estimate.reshape(self.model.shape) + level,
            stream=stream,
            background=level,
            residuals=np.asarray(residuals, dtype=float),
            **rest,
        )

    def finish(
        self, estimate: Floats, stream: PulseStream | None, misfits: Sequence[float]
    ) -> Result:
        """The result of a method that can judge itself only by its residual."""
        vanished = bool(misfits[-1] <= TOLERANCE)
        message = (
            "The residual vanished."
            if vanished
            else f"The residual stopped at {misfits[-1]:.1%} of ‖y‖. Unless noise or uneven pulses "
            "explain that, take more measurements or check n_spikes and pulse_size."
        )
        residuals = self.in_units_of_y(misfits)
        return self.result(
            estimate, stream, residuals, converged=vanished, message=message, warnings=self.warnings
        )

    def empty_result(self, *, with_stream: bool = True) -> Result:
        """The result when there is nothing to explain."""
        model = self.model
        flat = np.ones(model.pulse_shape)
        stream = PulseStream(model.shape, [], [], flat, periodic=model.periodic)
        return self.result(
            np.zeros(model.size),
            stream if with_stream else None,
            [0.0],
            converged=True,
            message=self.empty_message,
        )

    @property
    def empty_message(self) -> str:
        what = "a constant background" if self.given_y.any() else "zero"
        return f"The measurements are those of {what}: there are no pulses."

    def level(self, estimate: Floats) -> float:
        """The constant that goes with an estimate, in the user's units."""
        if not self._has_level:
            return 0.0
        leftover = self._full_y - self.scale * self._full_phi.forward(estimate.ravel())
        return float(self._flat @ leftover / (self._flat @ self._flat))

    def _checked(self, y: ArrayLike) -> Floats:
        """Check that Φ, y and the model fit together, and return y as real numbers."""
        model, n_rows, size = self.model, self.n_given, self._given_phi.shape[1]
        values = number_array("y", y)
        if not isinstance(model, PulseModel):
            raise ValueError(f"model must be a PulseModel, got {type(model).__name__}")
        if not model.contiguous:
            raise ValueError(
                "model has contiguous=False, which no method can recover; use a window "
                "(pulse_size) that covers the whole pulse, with separation=1"
            )
        if size != model.size:
            raise ValueError(
                f"phi has shape {n_rows}×{size}, but the model's shape {shape_text(model.shape)} "
                f"needs {model.size} columns"
            )
        if values.shape != (n_rows,):
            raise ValueError(
                f"y has shape {values.shape}, but phi has {n_rows} rows; "
                f"y must have shape ({n_rows},)"
            )
        if self.background and n_rows < 2:
            raise ValueError("background=True uses up one measurement, so y needs at least 2")
        if self._given_phi.energy() == 0:
            raise ValueError("phi is all zeros, so it measures nothing")
        if not self.is_complex:
            if np.abs(values.imag).max() > TOLERANCE * np.abs(values).max():
                raise ValueError("y is complex, which a real phi cannot give for a real signal")
            return np.asarray(values.real)
        imaginary = self._given_phi.forward(probes(1, size)[0])[n_rows:]
        if imaginary.any() and not np.iscomplexobj(values):
            raise ValueError("phi is complex, but y is real; give y with its imaginary part")
        return stacked(values)


def _checked_noise(noise: ArrayLike | None, count: int) -> Floats:
    sigmas = real_array("noise", 1.0 if noise is None else noise)
    if sigmas.shape not in ((), (count,)) or (sigmas <= 0).any():
        raise ValueError(
            f"noise must be one positive σ, or one for each of the {count} measurements; got "
            f"shape {sigmas.shape} with a least value of {sigmas.min(initial=np.inf):g}"
        )
    return np.broadcast_to(sigmas, count)
