"""Simulated measurements of real data: how well would M measurements have done?

A telescope or an amplifier recorded every sample. Here they are multiplied by a random Φ, and
`recover` sees only Φ and y. The samples come back at the end, to tell the true error.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from pulsebook import sensing as operators
from pulsebook._checks import Floats, real_array, shape_text, whole_number
from pulsebook.model import PulseModel
from pulsebook.recovery import Result, recover
from pulsebook.stream import nmse

__all__ = ["MAX_DENSE", "MAX_SAMPLES", "Simulation", "measure", "measure_and_recover"]

MAX_SAMPLES = 2**18
"""The most samples in one recovery: a 512×512 image."""

MAX_DENSE = 20_000_000
"""The most entries in a dense Φ (160 MB, of which `recover` makes a few copies)."""

Sensing: TypeAlias = Literal["auto", "gaussian", "rademacher", "fast"]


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


def measure_and_recover(
    data: Any,
    n_measurements: int | None = None,
    *,
    n_spikes: int | None = None,
    pulse_size: int | tuple[int, ...] = 11,
    separation: int = 1,
    sensing: Sensing = "auto",
    rng: int | None = 0,
    progress: bool = False,
) -> Simulation:
    """Simulate M measurements of a crop or a trace, and recover it from them.

    The model is the one that suits real data: open edges and an unknown background.

    Parameters
    ----------
    data : NDData, Trace or array_like
        A crop from `astro.load_crop`, a trace from `traces.load_trace`, or their samples.
        Masked and NaN samples are left out of the measurements, and filled by the recovery.
    n_measurements : int, optional
        M. By default every sample is used as it is, which is blind estimation of the pulse.
    n_spikes : int, optional
        S: report at most this many of the brightest sources. By default, all that are found.
    pulse_size, separation : int
        As for `PulseModel`. The default separation lets pulses overlap.
    sensing : {"auto", "gaussian", "rademacher", "fast"}
        The kind of Φ. "auto" is Gaussian up to `MAX_DENSE` entries, and fast beyond.
    rng : int or None
        The seed, of Φ and of the recovery. None draws a new one, which is kept in `settings`.
    progress : bool
        Passed to `recover`.

    Examples
    --------
    >>> from pulsebook import datasets, traces
    >>> trace = traces.load_trace(datasets.path("neuron"))
    >>> result = measure_and_recover(trace, 150, n_spikes=9)
    >>> result.signal.shape, result.settings["sensing"]
    ((1024,), 'gaussian')
    """
    values, known = known_samples(data)
    model = real_model(values.shape, n_spikes, pulse_size, separation)
    seed = recorded_seed(rng)
    if n_measurements is not None:
        sensing = sensing_kind(sensing, n_measurements, model.size, int(known.sum()))
    phi, y = measure(data, n_measurements, sensing=sensing, rng=seed)
    result = recover(phi, y, model, background=True, rng=seed, progress=progress)
    settings = {
        "n_measurements": None if n_measurements is None else len(y),
        "n_spikes": model.n_spikes,
        "pulse_size": model.pulse_size,
        "separation": model.separation,
        "sensing": sensing,
        "rng": seed,
    }
    error = true_error(result.signal, values, known)
    return Simulation(**vars(result), nmse=error, n_measurements=len(y), settings=settings)


def measure(
    data: Any, n_measurements: int | None = None, *, sensing: Sensing = "auto", rng: int | None = 0
) -> tuple[Any, Floats]:
    """Return Φ and y = Φz, where Φ has a column of zeros for each masked sample.

    The arguments are those of `measure_and_recover`.

    Examples
    --------
    >>> phi, y = measure([1.0, np.nan, 3.0])
    >>> phi.shape, y
    ((2, 3), array([1., 3.]))
    """
    values, known = known_samples(data)
    count = int(known.sum())
    if not count:
        raise ValueError("data has no sample that is not masked or NaN; choose other data")
    selection = sparse.eye_array(values.size, format="csr")[known.ravel()]
    if n_measurements is None:
        return selection, values[known]
    kind = sensing_kind(sensing, n_measurements, values.size, count)
    if kind == "fast":
        phi = operators.fast(n_measurements, count, rng=rng) @ aslinearoperator(selection)
    else:
        phi = getattr(operators, kind)(n_measurements, values.size, rng=rng)
        phi[:, ~known.ravel()] = 0
    return phi, phi @ np.where(known, values, 0).ravel()


def known_samples(data: Any) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the samples of a crop, a trace or an array, and which of them can be used."""
    mask = getattr(data, "mask", None)
    samples = data.data if hasattr(data, "meta") else getattr(data, "values", data)
    values = np.asarray(samples)
    if values.dtype.kind not in "biuf" or not values.ndim:
        real_array("data", values)
        raise ValueError(f"data must be a crop, a trace or an array, got the number {values}")
    known = np.isfinite(values)
    if mask is not None and not callable(mask):
        known &= ~np.asarray(mask, dtype=bool)
    return values.astype(np.float64, copy=False), known


def real_model(
    shape: tuple[int, ...], n_spikes: int | None, pulse_size: int | tuple[int, ...], separation: int
) -> PulseModel:
    """Return the model for real data of this shape, unless it is too large."""
    check_size(shape)
    return PulseModel(shape, n_spikes, pulse_size, separation=separation, periodic=False)


def check_size(shape: tuple[int, ...]) -> None:
    """Refuse more samples than one recovery takes."""
    if math.prod(shape) > MAX_SAMPLES:
        way_out = "a smaller crop, or tiles" if len(shape) == 2 else "a shorter window"
        raise ValueError(
            f"{shape_text(shape)} samples are more than the {MAX_SAMPLES} that one recovery "
            f"takes; use {way_out}"
        )


def recorded_seed(rng: int | None) -> int:
    """Return a seed that can be written down: the one given, or a fresh one."""
    if rng is None:
        return int(np.random.default_rng().integers(2**31))
    return whole_number("rng (the seed)", rng, minimum=0)


def true_error(estimate: Floats, values: Floats, known: NDArray[np.bool_]) -> float:
    """The NMSE over the known samples; NaN if they are all alike."""
    truth = values[known]
    return nmse(estimate[known], truth, background=True) if np.ptp(truth) else np.nan


def sensing_kind(sensing: Sensing, n_measurements: int, size: int, usable: int) -> Sensing:
    """Check M against the `usable` of N samples, and settle which kind of Φ to use."""
    if whole_number("n_measurements", n_measurements) > usable:
        raise ValueError(
            f"n_measurements must be at most the {usable} usable samples, got {n_measurements}; "
            "leave it out to use every sample"
        )
    fits = n_measurements * size <= MAX_DENSE
    if sensing == "auto":
        return "gaussian" if fits else "fast"
    if sensing not in ("gaussian", "rademacher", "fast"):
        raise ValueError(
            f"sensing must be 'auto', 'gaussian', 'rademacher' or 'fast', got {sensing!r}"
        )
    if sensing != "fast" and not fits:
        raise ValueError(
            f"a dense {n_measurements}×{size} Φ has more than {MAX_DENSE:,} entries; "
            "use sensing='fast'"
        )
    return sensing
