"""What real signals hold besides copies of one pulse.

`specks` and `diffuse` each denoise one kind of leftover, and return an estimate and its degrees of
freedom. Both return next to nothing when there is only white noise.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage
from scipy.special import expit

from pulsebook._checks import Floats, Ints, Shape
from pulsebook.model import PulseModel


def halo_variance(leftover: Floats, pulses: Floats, noise: float, model: PulseModel) -> Floats:
    """How much more than noise is left over on and around `pulses`, sample by sample.

    The variance is taken to be a fixed share of their local energy. The share is chosen by
    maximum likelihood, from the samples where `leftover` is not NaN.
    """
    mode = "wrap" if model.periodic else "nearest"
    energy = ndimage.gaussian_filter(pulses.reshape(model.shape) ** 2, 1.0, mode=mode).ravel()
    near = (energy > 0.3 * noise) & ~np.isnan(leftover)
    shares = np.append(0, np.geomspace(1e-5, 0.3, 14))
    totals = noise + shares[:, None] * energy[near]
    costs = np.sum(np.log(totals) + leftover[near] ** 2 / totals, axis=1) + 2 * (shares > 0)
    return np.asarray(shares[costs.argmin()] * energy)


def robust_variance(values: Floats) -> float:
    """The variance of zero-mean noise, undisturbed by a few large values."""
    return float(np.median(values**2)) / 0.455  # the median of a squared standard normal


def _lines(values: Floats, noise: float) -> tuple[Floats, float]:
    """The few values of a spectrum that noise cannot reach."""
    threshold = (2 * math.log(len(values)) + 2) * noise
    shrinkage = (threshold / np.maximum(values**2, threshold)) ** 2
    return values * (1 - shrinkage), float(np.sum(1 + 3 * shrinkage[shrinkage < 1]))


def specks(leftover: Floats, noise: float, model: PulseModel) -> tuple[Floats, float]:
    """Hot pixels, cosmic rays and bleeding: samples that stand out, and a halo round each."""
    scores = leftover**2 / noise
    density, negative = 1 / model.size, 0.5
    for _ in range(3):  # the more there are, and the more of one sign, the likelier the next
        priors = density * np.where(leftover < 0, negative, 1 - negative)
        chances = expit(scores / 2 + np.log(priors) - 1.5)
        density = (chances.sum() + 0.5) / model.size
        negative = (chances @ (leftover < 0) + 0.5) / (chances.sum() + 1)
    cores = chances * leftover
    variance = halo_variance(np.where(chances < 0.5, leftover - cores, np.nan), cores, noise, model)
    halo = variance / (variance + noise)
    gains = chances + (1 - chances) * halo
    return gains * leftover, float(np.sum(gains + chances * (1 - chances) * (1 - halo) * scores))


def diffuse(leftover: Floats, noise: float, model: PulseModel) -> tuple[Floats, Floats, float]:
    """A sloping sky, nebulosity, drift or hum. Returns it, its slow part and the freedom."""
    ramps, frequencies, bands = _frequencies(model.shape)
    tilts = ramps @ leftover
    trust = np.maximum(1 - 6 * noise / np.maximum(tilts**2, 1e-200), 0)
    plane = (trust * tilts) @ ramps

    # Wiener's filter, band by band, for the bands whose power is clearly above the noise.
    spectrum = fft.dctn((leftover - plane).reshape(model.shape), norm="ortho").ravel()
    noise = max(noise, robust_variance(spectrum))
    lines, freedom = _lines(spectrum, noise)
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
