"""What real signals hold besides copies of one pulse.

Each function denoises one kind of leftover, and returns its estimate and its degrees of freedom.
All of them return nothing when there is only white noise.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from pulsebook._checks import Floats, Ints, Shape
from pulsebook.model import PulseModel


def deviation_variance(leftover: Floats, pulses: Floats, noise: float, model: PulseModel) -> Floats:
    """How much real pulses depart from the common shape, sample by sample.

    The variance is taken to be a fixed share of the pulses' local energy, and the share is
    chosen by maximum likelihood.
    """
    mode = "wrap" if model.periodic else "nearest"
    energy = ndimage.gaussian_filter(pulses.reshape(model.shape) ** 2, 1.0, mode=mode).ravel()
    near = energy > 0.3 * noise
    shares = np.append(0, np.geomspace(1e-5, 0.3, 14))
    totals = noise + shares[:, None] * energy[near]
    costs = np.sum(np.log(totals) + leftover[near] ** 2 / totals, axis=1) + 2 * (shares > 0)
    return np.asarray(shares[costs.argmin()] * energy)


def outliers(values: Floats, noise: float) -> tuple[Floats, float]:
    """The few values that noise cannot reach: hot pixels, or lines in a spectrum."""
    threshold = (2 * math.log(len(values)) + 2) * noise
    shrinkage = (threshold / np.maximum(values**2, threshold)) ** 2
    return values * (1 - shrinkage), float(np.sum(1 + 3 * shrinkage[shrinkage < 1]))


def diffuse(leftover: Floats, noise: float, model: PulseModel) -> tuple[Floats, Floats, float]:
    """A sloping sky, nebulosity, drift or hum. Returns it, its slow part and the freedom."""
    ramps, frequencies, bands = _frequencies(model.shape)
    tilts = ramps @ leftover
    trust = np.maximum(1 - 6 * noise / np.maximum(tilts**2, 1e-200), 0)
    plane = (trust * tilts) @ ramps

    # Wiener's filter, band by band, for the bands whose power is clearly above the noise.
    spectrum = fft.dctn((leftover - plane).reshape(model.shape), norm="ortho").ravel()
    noise = max(noise, np.median(spectrum**2) / 0.455)  # 0.455 is the median of a squared normal
    lines, freedom = outliers(spectrum, noise)
    sizes = np.maximum(np.bincount(bands), 1)
    powers = np.maximum(np.bincount(bands, (spectrum - lines) ** 2) / sizes, 1e-200)
    gains = np.maximum(1 - noise * (1.05 + np.sqrt(8 / sizes)) / powers, 0)
    spectrum = lines + gains[bands] * (spectrum - lines)
    freedom += np.sum((trust > 0) * (2 - trust)) + np.sum(
        gains * sizes + 2 * (gains > 0) * (1 - gains)
    )

    is_slow = frequencies < 0.8 / max(model.pulse_shape)
    whole, slow = (
        plane + fft.idctn(part.reshape(model.shape), norm="ortho").ravel()
        for part in (spectrum, spectrum * is_slow)
    )
    return whole, slow, freedom


@lru_cache(maxsize=4)
def _frequencies(shape: Shape) -> tuple[Floats, Floats, Ints]:
    """A unit ramp along each axis; each cosine's half-cycles per sample, and its band."""
    steps = np.indices(shape).reshape(len(shape), -1)
    ramps = steps - steps.mean(axis=1, keepdims=True)
    ramps /= np.maximum(np.linalg.norm(ramps, axis=1, keepdims=True), 1e-9)
    frequencies = np.linalg.norm(steps.T / shape, axis=1)
    bands = 1.5 * np.log2(np.maximum(frequencies * max(shape), 1) + 0.5)
    return ramps, frequencies, bands.astype(np.intp)
