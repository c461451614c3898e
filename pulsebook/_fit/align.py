"""How far one stamp lies from another."""

import numpy as np
from scipy import fft, signal

from pulsebook._common.checks import Floats

# Shifts are found to this fraction of a sample, as the lobes of an echo are much alike.
_FINE = 8


def alignment(
    first: Floats, second: Floats, ndim: int, is_fine: bool = True
) -> tuple[Floats, Floats]:
    """How far the second stamps lie from the first, and their correlation there."""
    fine = _FINE // ndim if is_fine else 1
    axes, shape = tuple(range(-ndim, 0)), np.array(first.shape[-ndim:])
    spectra = fft.rfftn(first, 2 * shape).conj() * fft.rfftn(second, 2 * shape)
    products = fft.irfftn(spectra, 2 * shape)
    for axis in axes:
        products = signal.resample(products, fine * products.shape[axis], axis=axis)
    products = products.reshape(*products.shape[:-ndim], -1)
    best = np.abs(products).argmax(axis=-1)
    lags = np.stack(np.unravel_index(best, 2 * shape * fine), axis=-1) / fine
    norms = np.sqrt(np.sum(first**2, axes) * np.sum(second**2, axes)) + 1e-300
    largest = np.take_along_axis(products, best[..., None], axis=-1)[..., 0]
    return (lags + shape) % (2 * shape) - shape, largest / norms
