"""The checked, rescaled measurements that every method works on, and the way back."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pulsebook._checks import Floats, real_array, shape_text
from pulsebook.model import PulseModel
from pulsebook.recovery._core.operator import Phi, as_operator, remove, whitening
from pulsebook.recovery.result import Result
from pulsebook.stream import PulseStream

# A residual below this share of ‖y‖ has vanished. It allows for single-precision input.
TOLERANCE = 1e-6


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
        M, less one if a background is fitted.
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
    ) -> None:
        self.model, self.background = model, background
        self._given_phi, self._given_y = as_operator(phi), real_array("y", y)
        self._check()
        self._bar: Any = None
        self.phi, self.y = self._given_phi, self._given_y
        self.seen = self.phi.seen()
        self.n_seen = int(self.seen.sum())
        self.n_measurements = max(min(len(self.y), self.n_seen) - bool(background), 1)

        self.is_complete = len(self.y) >= self.n_seen
        self.is_direct = self.is_complete and self.phi.picks_samples()
        variances = _relative_variances(noise, len(self.y))
        self.sample_variance = np.ones(model.size)
        if self.is_direct and variances is not None:
            # Each measurement is one sample, so its noise is that sample's.
            own = self._as_samples(np.sqrt(variances))[self.seen] ** 2
            self.sample_variance[self.seen], variances = own / np.quantile(own, 0.1), None

        if whiten:
            transform, transpose = whitening(self.phi, variances)
            self.phi, self.y = self.phi.then(transform, transpose), transform(self.y)
        # What the background is read from: the measurements before Φ1 is projected out.
        self._full_phi, self._full_y = self.phi, self.y
        self._flat = self._response_to_constant() if background else np.zeros(len(self.y))
        if self._flat.any():
            project = partial(remove, direction=self._flat / np.linalg.norm(self._flat))
            self.phi, self.y = self.phi.then(project), project(self.y)

        column_norm = math.sqrt(self.phi.energy() / self.n_seen) or 1.0
        self._y_norm = float(np.linalg.norm(self.y))
        self.is_empty = self._y_norm <= 1e-13 * np.linalg.norm(self._full_y)
        self.phi = self.phi.then(lambda values: values / column_norm)
        self.y = self.y / (self._y_norm or 1.0)
        self.scale = self._y_norm / column_norm

    @cached_property
    def samples(self) -> Floats:
        """The signal itself, for a problem that `is_direct`."""
        return self._as_samples(self._given_y) / self.scale

    def _as_samples(self, values: Floats) -> Floats:
        gains = self._given_phi.forward(np.ones(self.model.size))
        return self._given_phi.adjoint(values / gains**2)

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

    def residual_norm(self, estimate: Floats) -> float:
        """‖y − Φẑ‖ for the user's y and Φ, background included."""
        signal = self.scale * estimate.ravel() + self.level(estimate)
        return float(np.linalg.norm(self._given_y - self._given_phi.forward(signal)))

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
        return self.result(estimate, stream, residuals, converged=vanished, message=message)

    def empty_result(self, *, with_stream: bool = True, **rest: Any) -> Result:
        """The result when there is nothing to explain."""
        model = self.model
        flat = np.ones(model.pulse_shape)
        stream = PulseStream(model.shape, [], [], flat, periodic=model.periodic)
        what = "a constant background" if self._given_y.any() else "zero"
        return self.result(
            np.zeros(model.size),
            stream if with_stream else None,
            [0.0],
            converged=True,
            message=f"The measurements are those of {what}: there are no pulses.",
            **rest,
        )

    def _response_to_constant(self) -> Floats:
        flat = self.phi.forward(np.ones(self.model.size))
        # Rows that sum to zero leave only rounding error: the level is then unknowable.
        return flat if flat @ flat > 1e-20 * self.phi.energy() else np.zeros_like(flat)

    def level(self, estimate: Floats) -> float:
        """The constant that goes with an estimate, in the user's units."""
        if not self._flat.any():
            return 0.0
        leftover = self._full_y - self.scale * self._full_phi.forward(estimate.ravel())
        return float(self._flat @ leftover / (self._flat @ self._flat))

    def _check(self) -> None:
        model, (n_rows, size) = self.model, self._given_phi.shape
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
        if self._given_y.shape != (n_rows,):
            raise ValueError(
                f"y has shape {self._given_y.shape}, but phi has {n_rows} rows; "
                f"y must have shape ({n_rows},)"
            )
        if self.background and n_rows < 2:
            raise ValueError("background=True uses up one measurement, so y needs at least 2")
        if self._given_phi.energy() == 0:
            raise ValueError("phi is all zeros, so it measures nothing")


def _relative_variances(noise: ArrayLike | None, count: int) -> Floats | None:
    """The variance of each measurement, over that of the better ones."""
    if noise is None:
        return None
    sigmas = real_array("noise", noise)
    if sigmas.shape not in ((), (count,)) or (sigmas <= 0).any():
        raise ValueError(
            f"noise must be one positive σ, or one for each of the {count} measurements; got "
            f"shape {sigmas.shape} with a least value of {sigmas.min(initial=np.inf):g}"
        )
    return np.broadcast_to((sigmas / np.quantile(sigmas, 0.25)) ** 2, count)
