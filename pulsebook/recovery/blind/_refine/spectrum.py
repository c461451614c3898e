"""The sky and the noise as one stationary Gaussian process, known by its power spectrum.

Nebulosity, drift and an amplifier's band-limited noise differ only in where their power lies.
Dividing by the square root of that power, or *whitening*, takes care of them all: least squares
on whitened samples is generalised least squares, and the matched filter becomes the optimal one.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from pulsebook._checks import Floats, Ints, Shape

# A band counts as coloured if its power lies this many standard errors above the white level.
_CLEARLY = 3.0
# No frequency is trusted more than if it had this share of the power in the pulse's own band.
# Less would gain on smoothed noise, but would magnify every small flaw of the pulse.
_LEAST_POWER = 0.05
# Bands are half an octave wide, and at most this share of the way to the Nyquist frequency.
_WIDEST_BAND = 0.08


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The power at some frequencies, in half cycles per sample. Between them it is interpolated."""

    frequencies: Floats
    powers: Floats
    _tables: dict[Shape, Floats] = field(default_factory=dict)

    @cached_property
    def white(self) -> float:
        """The variance of the white part."""
        return float(self.powers.min())

    @cached_property
    def is_white(self) -> bool:
        return bool(self.powers.max() == self.white)

    def gains(self, shape: Shape) -> Floats:
        """1/σ for each coefficient of the cosine transform of a signal of this shape."""
        if shape not in self._tables:
            logs = np.interp(radial_frequencies(shape), self.frequencies, np.log(self.powers))
            self._tables[shape] = np.exp(-logs / 2)
        return self._tables[shape]

    def whiten(self, values: Floats, shape: Shape, level: bool = True) -> Floats:
        """Whiten one flattened signal or stamp of this shape, or a stack of them.

        With `level`, its mean is taken out too: that is unknown, whatever the spectrum.
        """
        if level:
            values = values - values.mean(axis=-1, keepdims=True)
        if self.is_white:  # the common case needs no transform
            return np.asarray(values * self.white**-0.5)
        return filtered(values, self.gains(shape))

    def smooth_part(self, values: Floats, shape: Shape) -> tuple[Floats, float]:
        """Wiener's estimate of what is not white noise, and its degrees of freedom."""
        gains = 1 - self.white * self.gains(shape) ** 2
        gains.flat[0] = 1
        return filtered(values, gains), float(gains.sum())


def filtered(values: Floats, gains: Floats) -> Floats:
    """Multiply the cosine transform of each flattened signal by `gains`, which has its shape."""
    axes, stack = range(-gains.ndim, 0), values.reshape(-1, *gains.shape)
    if gains.ndim == 2 and max(gains.shape) <= 64:  # for stamps, matrices are quicker than the FFT
        down, across = map(_cosines, gains.shape)
        return (down.T @ (gains * (down @ stack @ across.T)) @ across).reshape(values.shape)
    spectra = gains * fft.dctn(stack, axes=axes, norm="ortho")
    return np.asarray(
        fft.idctn(spectra, axes=axes, norm="ortho", overwrite_x=True).reshape(values.shape)
    )


@lru_cache(maxsize=16)
def _cosines(length: int) -> Floats:
    return np.asarray(fft.dct(np.eye(length), axis=0, norm="ortho"))


def blurred(values: Floats, shape: Shape, width: float) -> Floats:
    """Smooth flattened signals with a Gaussian of this σ."""
    return filtered(
        values, np.exp(-0.5 * np.minimum(np.pi * width * radial_frequencies(shape), 9) ** 2)
    )


def first_spectrum(width: float, white: float) -> Spectrum:
    """White noise, and a sky that may be anything on scales of over twenty-five widths."""
    frequencies = np.geomspace(1e-5, 2, 40)
    return Spectrum(frequencies, white * (1 + np.minimum((0.08 / width / frequencies) ** 4, 1e6)))


def fit_spectrum(old: Spectrum, whitened: Floats, width: float, floor: float) -> Spectrum:
    """Average the power in bands, of a signal that was whitened with the `old` spectrum."""
    bands, sizes, frequencies = _bands(whitened.shape)
    squares = fft.dctn(whitened, norm="ortho") ** 2
    usual = np.exp(np.bincount(bands, -2 * np.log(old.gains(whitened.shape)).ravel()) / sizes)
    powers = usual * np.bincount(bands, squares.ravel()) / sizes
    errors = np.sqrt(2 / sizes)

    # The white level is that of all the bands which are not clearly above the lowest one.
    white = (powers * (1 + _CLEARLY * errors))[sizes >= min(sizes.max(), 30)].min()
    for _ in range(3):
        is_white = powers <= white * (1 + _CLEARLY * errors + (_CLEARLY * errors) ** 2 / 3)
        white = np.average(powers[is_white], weights=sizes[is_white])
    powers = np.maximum(np.where(is_white, white, powers), floor)
    in_pulse_band = math.exp(np.interp(1 / (math.pi * width), frequencies, np.log(powers)))
    return Spectrum(frequencies, np.maximum(powers, _LEAST_POWER * in_pulse_band))


@lru_cache(maxsize=8)
def radial_frequencies(shape: Shape) -> Floats:
    """Each cosine's half cycles per sample: 1 is the Nyquist frequency."""
    return np.asarray(np.linalg.norm(np.indices(shape).T / shape, axis=-1).T)


@lru_cache(maxsize=4)
def _bands(shape: Shape) -> tuple[Ints, Ints, Floats]:
    """Each cosine's band; then each band's number of cosines, and its mean frequency."""
    frequencies, edges = radial_frequencies(shape).ravel(), [2.5 / max(shape)]
    while edges[-1] < 0.9 * frequencies.max():
        edges.append(edges[-1] + max(min(0.41 * edges[-1], _WIDEST_BAND), 3 / math.prod(shape)))
    bands = np.unique(np.digitize(frequencies, edges[:-1]), return_inverse=True)[1]
    sizes = np.bincount(bands)
    return bands, sizes, np.bincount(bands, frequencies) / sizes
