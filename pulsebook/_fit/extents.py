"""A source's *extent*: the covariance C of a Gaussian that blurs its pulse. For a star it is 0.

One extended source explains a galaxy or a trail, which would otherwise take many pulses. A galaxy
has a sharper middle than a Gaussian, and wider outskirts. Its *cusp* β says how much so: 0 is a
Gaussian, 2/3 an exponential disc, and 2 is like an elliptical galaxy. These are the profiles of
Spergel (2010, ApJS 191, 58), scaled so that a circle with the diameter of the FWHM always holds
about half of the light.
"""

import math
from functools import cache, lru_cache

import numpy as np
from scipy import fft

from pulsebook._common.checks import Floats, Ints

# An extent's σ is at most this many widths of the pulse. What is wider belongs to the background.
WIDEST_EXTENT = 12.0
# The least variance, in samples². It keeps an extent from turning into a point without a move.
_NARROWEST = 1e-3
# A box holds a source if it reaches this many σ. More loses less light, and takes longer.
BOX_SIGMAS = 3.3
# A cusp changes by this step, up to this. Finer steps would take more rounds.
_CUSP_STEP, _SHARPEST_CUSP = 2 / 3, 2.0


def blurred_slopes(slopes: Floats, extents: Floats, cusps: Floats, by_extent: bool) -> Floats:
    """Blur each source's stack of boxes, (J, boxes, samples), by its extent.

    With `by_extent`, append the derivatives of the first box by the free entries of C.
    """
    count, ndim = extents.shape[:2]
    box = (round(slopes.shape[-1] ** (1 / ndim)),) * ndim
    exponents = _exponents(box[0], ndim)
    # A blur is a product in the Fourier domain, however narrow it is. Single precision is quicker.
    transfer, rates = _transfer(extents[:, *_free(ndim)].astype(np.float32) @ exponents, cusps)
    spectra = fft.rfftn(slopes.reshape(count, -1, *box).astype(np.float32), box)
    half_box = spectra.shape[2:]
    spectra = spectra.reshape(count, -1, transfer.shape[1]) * transfer[:, None]
    if by_extent:
        spectra = np.concatenate([spectra, spectra[:, :1] * (rates[:, None] * exponents)], axis=1)
    boxes = fft.irfftn(spectra.reshape(count, -1, *half_box), box)
    return np.asarray(boxes.reshape(count, -1, slopes.shape[-1]), float)


def _transfer(powers: Floats, cusps: Floats) -> tuple[Floats, Floats]:
    """T = (1 − s p)^(−1/β) for the `powers` p = −kᵀCk/2, and the derivative of ln T by p.

    As β falls to 0, T becomes a Gaussian's eᵖ. The scale s makes T = 1/2 at the same k for any β.
    """
    betas: Floats = np.asarray(np.maximum(cusps, 1e-3), powers.dtype)[:, None]
    scales = (2**betas - 1) / math.log(2)
    rises = -scales * powers
    return np.exp(-np.minimum(np.log1p(rises) / betas, 30)), scales / betas / (1 + rises)


@lru_cache(maxsize=32)
def _exponents(side: int, ndim: int) -> Floats:
    """What each free entry of C multiplies in −kᵀCk/2, at each frequency k."""
    along_axes = [*[fft.fftfreq(side)] * (ndim - 1), fft.rfftfreq(side)]
    k = 2 * np.pi * np.reshape(np.meshgrid(*along_axes, indexing="ij"), (ndim, -1))
    rows, columns = _free(ndim)
    shares = np.where(rows == columns, 0.5, 1)[:, None]
    return np.asarray(-shares * k[rows] * k[columns], np.float32)


@cache
def _free(ndim: int) -> tuple[Ints, Ints]:
    """The rows and the columns of the free entries of C."""
    return np.triu_indices(ndim)


def as_matrices(entries: Floats, ndim: int) -> Floats:
    """Symmetric matrices, from the entries on and above their diagonals."""
    rows, columns = _free(ndim)
    matrices = np.zeros((len(entries), ndim, ndim))
    matrices[:, rows, columns] = matrices[:, columns, rows] = entries
    return matrices


def clipped(extents: Floats, widest: Floats | float) -> Floats:
    """The nearest covariances whose σ is at most `widest` in any direction."""
    variances, axes = np.linalg.eigh(extents)
    variances = np.clip(variances, _NARROWEST, np.reshape(widest, (-1, 1)) ** 2)
    return np.asarray((axes * variances[:, None]) @ axes.mT)


def stepped_cusps(cusps: Floats, n_steps: Floats | int) -> Floats:
    return np.clip(cusps + n_steps * _CUSP_STEP, 0, _SHARPEST_CUSP)


def long_axes(extents: Floats) -> Floats:
    """For each extent, the vector along its longest axis whose length is that σ."""
    variances, axes = np.linalg.eigh(extents)
    return np.asarray(np.sqrt(variances[:, -1:].clip(0)) * axes[..., -1])


def box_radii(least: Floats, ndim: int) -> Ints:
    """Round radii up to a few sizes that the FFT likes, so that sources can be done together."""
    per_octave = 1 if ndim == 1 else 3  # along one axis, a box that is too large costs little
    steps, which = np.unique(np.ceil(per_octave * np.log2(least)), return_inverse=True)
    radii = [fast_radius(math.floor(2 ** (step / per_octave))) for step in steps]
    return np.array(radii, np.intp)[which]


def fast_radius(radius: int) -> int:
    """That of a box with an odd side, whose frequencies are symmetric, and a fast FFT."""
    while fft.next_fast_len(2 * radius + 1) != 2 * radius + 1:
        radius += 1
    return radius
