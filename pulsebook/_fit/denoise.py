"""The picture: the model, plus as much of the residual as stands out from white noise.

This comes after the fit, and never changes a flux. It is what lets a galaxy, a hot pixel or the
clutter between echoes be recovered from few measurements, though no source describes it.
"""

import math
from functools import reduce

import numpy as np
from scipy import fft

from pulsebook._common.checks import Floats, Shape
from pulsebook._common.windows import gather, scatter, window_indices
from pulsebook._fit.model import Model
from pulsebook._fit.robust import blurred
from pulsebook._fit.samples import Samples

# A single coefficient is kept if it has this many times the noise's power. Less keeps more noise.
_LONE = 12.0
# The size of the nudge that measures the freedom, in σ of the noise.
_NUDGE = 0.1


def denoise(model: Model, samples: Samples) -> tuple[Floats, float]:
    """The samples without their white noise, and the degrees of freedom of that estimate."""
    live, errors = samples.live, samples.relative_errors
    recorded = samples.as_recorded(model.signal)
    residual = live * (samples.values - recorded) / errors
    tuning = model.sources.pulse.tuning
    patches = _Patches(samples.shape, tuning.patch)
    sigma = max(patches.white_noise(residual, live.astype(float)), samples.least_noise)

    def kept(values: Floats) -> Floats:
        """First what stands out in one place, and then what stands out in a band of frequencies."""
        power = np.maximum(blurred(values**2, 1), tuning.peak_power)
        peaks = values * (1 - (tuning.peak_power / power) ** 2)
        return peaks + patches.joined(_wiener(patches.spectra(values - peaks), tuning.margin))

    rest = kept(residual / sigma)
    # The freedom is how far the estimate follows its input; one random nudge measures that.
    probe = live * np.random.default_rng(0).choice([-1.0, 1.0], samples.shape)
    of_rest = max(np.vdot(probe, kept(residual / sigma + _NUDGE * probe) - rest) / _NUDGE, 0)
    signal = recorded + sigma * errors * rest
    signal = np.where(samples.known & ~live, samples.values, signal)
    return signal, float(model.freedom + of_rest * max(1 - model.freedom / live.sum(), 0))


def _wiener(spectra: Floats, margin: float) -> Floats:
    """Wiener's filter for coefficients (patch, frequency), in noise of variance 1.

    The signal's power is taken to be one spectrum, times a loudness for each patch.
    """
    excess = np.abs(spectra) ** 2 - 1
    spectrum = np.maximum(excess.mean(axis=0) - margin / math.sqrt(len(excess)), 1e-9)
    weights = spectrum / (1 + spectrum)
    in_band = np.maximum(excess @ weights - margin * np.linalg.norm(weights), 0)
    loudness = in_band / (spectrum @ weights)
    power = np.maximum(np.outer(loudness, spectrum), excess - _LONE)
    return np.asarray(spectra * power / (1 + power))


class _Patches:
    """A short-time Fourier transform, in any dimension: the spectra of patches that overlap."""

    def __init__(self, shape: Shape, side: int) -> None:
        self.shape, self.window, self.step = shape, (side,) * len(shape), side // 2
        starts = [np.arange(-self.step, length, self.step) for length in shape]
        corners = np.stack(np.meshgrid(*starts), axis=-1).reshape(-1, len(shape))
        self.indices = window_indices(corners, self.window, shape, False)
        # The squares of half sines that overlap by half add up to a constant.
        sine = np.sin(np.pi * (np.arange(side) + 0.5) / side)
        self.taper = reduce(np.multiply.outer, [sine / np.linalg.norm(sine)] * len(shape)).ravel()

    def spectra(self, values: Floats) -> Floats:
        patches = (gather(values, self.indices) * self.taper).reshape(-1, *self.window)
        return np.asarray(fft.rfftn(patches, self.window)).reshape(len(patches), -1)

    def joined(self, spectra: Floats) -> Floats:
        halves = spectra.reshape(-1, *self.window[:-1], self.step + 1)
        patches = fft.irfftn(halves, self.window).reshape(len(spectra), -1) * self.taper
        total = scatter(self.indices, patches, math.prod(self.shape)).reshape(self.shape)
        return np.asarray(self.step ** len(self.shape) * total)

    def white_noise(self, values: Floats, live: Floats) -> float:
        """Its σ, from the nearly whole patches. Its median power is ln 2 times its mean."""
        is_whole = gather(live, self.indices) @ self.taper > 0.7 * self.taper.sum()
        powers = np.abs(self.spectra(values)[is_whole]) ** 2
        return math.sqrt(np.median(powers) / math.log(2)) if powers.size else 0.0
