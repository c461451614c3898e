"""What is known of the samples of a crop, a trace or an array, whichever it is."""

import math
import os
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pulsebook._common.checks import Floats, Shape, real_array
from pulsebook._common.crops import origin
from pulsebook._fit import Samples
from pulsebook.stream import nmse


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
    if (stated := _uncertainty(data)) is not None:
        stored, power = stated
        known &= stored > 0 if power < 0 else stored != np.inf  # a sample needs some weight
    return values.astype(np.float64, copy=False), known


def samples_of(data: Any) -> Samples:
    """Return all that the fit may know of a crop, a trace or an array."""
    values, known = known_samples(data)
    if not known.any():
        raise ValueError("data has no sample that is not masked or NaN; choose other data")
    if not known.all():
        values = np.where(known, values, np.median(values[known]))
    # A slice of a crop keeps the meta of the whole crop.
    flagged: Any = getattr(data, "meta", {}).get("flagged")
    flagged = flagged if np.shape(flagged) == values.shape else None
    return Samples(
        values, known, sample_errors(data), saturation(data) or math.inf, flagged=flagged
    )


def first_index(data: Any) -> Shape | int:
    """Return where a crop or a trace starts in its file, in NumPy's axis order."""
    if hasattr(data, "meta"):
        return origin(data)[::-1]
    return int(getattr(data, "first", 0)) if hasattr(data, "rate") else 0


def sample_errors(data: Any) -> Floats | None:
    """Return the σ of each pixel of a crop, if it has them; the median stands in for bad ones."""
    if (stated := _uncertainty(data)) is None:
        return None
    stored, power = stated
    with np.errstate(divide="ignore"):
        errors = np.fmax(stored, 0, dtype=float) ** power  # NaN and negative values count as 0
    if data.uncertainty.unit is not None and data.unit is not None:
        errors *= (data.uncertainty.unit**power).to(data.unit)
    errors = np.broadcast_to(errors, data.data.shape)
    is_good = np.isfinite(errors) & (errors > 0)
    return np.where(is_good, errors, np.median(errors[is_good]))


def _uncertainty(data: Any) -> tuple[NDArray[Any], float] | None:
    """Return the array of an astropy uncertainty as it is, and the power that turns it into σ."""
    uncertainty: Any = getattr(data, "uncertainty", None)
    power = {"std": 1, "var": 0.5, "ivar": -0.5}.get(getattr(uncertainty, "uncertainty_type", ""))
    if power is None or uncertainty.array is None:
        return None
    stored = np.asarray(uncertainty.array)
    is_blank = not (np.isfinite(stored) & (stored > 0)).any()  # as pipelines often leave it
    return None if is_blank else (stored, power)


def saturation(data: Any) -> float | None:
    """Return the level at which pixels saturate: a crop's own, or else that in a header."""
    meta = getattr(data, "meta", {})
    if "saturation" in meta and "header" in meta:  # `load_crop` has settled it
        return None if meta["saturation"] is None else float(meta["saturation"])
    header = meta.get("header", meta)
    level = header.get("SATURATE", header.get("SATLEVEL"))
    # Some pipelines write 0, or a flag, for "unknown".
    if not (isinstance(level, Real) and 1 < float(level) < math.inf):
        return None
    values, known = known_samples(data)
    is_above_sky = known.any() and float(level) > np.median(values[known])
    return float(level) if is_above_sky else None


def given_pulse(pulse: Any) -> Floats | None:
    """Return a known pulse as an array, from one or from a crop or a trace."""
    if isinstance(pulse, str | os.PathLike):
        raise ValueError(
            "pulse must be an array; read a file with astro.load_psf or traces.load_pulse"
        )
    return None if pulse is None else real_array("pulse", known_samples(pulse)[0])


def true_error(estimate: Floats, values: Floats, known: NDArray[np.bool_]) -> float:
    """The NMSE over the known samples; NaN if they are all alike."""
    truth = values[known]
    return nmse(estimate[known], truth, background=True) if np.ptp(truth) else np.nan
