"""The checked, rescaled measurements that every method works on, and the way back."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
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
    scale : float
        Turns an estimate into the user's units.
    """

    def __init__(
        self, phi: Phi, y: ArrayLike, model: PulseModel, background: bool, *, whiten: bool = False
    ) -> None:
        self.model, self.background = model, background
        self._given_phi, self._given_y = as_operator(phi), real_array("y", y)
        self._check()
        self._bar: Any = None
        self.phi, self.y = self._given_phi, self._given_y
        self.seen = self.phi.seen()
        self.n_seen = int(self.seen.sum())
        self.n_measurements = max(min(len(self.y), self.n_seen) - bool(background), 1)

        if whiten:
            transform, transpose = whitening(self.phi)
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
        signal = self.scale * estimate.ravel() + self._level(estimate)
        return float(np.linalg.norm(self._given_y - self._given_phi.forward(signal)))

    def in_units_of_y(self, misfits: ArrayLike) -> Floats:
        """Convert residual norms of a problem that was not whitened."""
        return np.asarray(np.multiply(self._y_norm, misfits))

    def result(
        self, estimate: Floats, stream: PulseStream | None, residuals: ArrayLike, **rest: Any
    ) -> Result:
        """Put an estimate back into the user's units, with its background."""
        level = self._level(estimate)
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

    def _level(self, estimate: Floats) -> float:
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
