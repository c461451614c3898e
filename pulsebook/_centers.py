"""Where the pulses of a result are centred, to a fraction of a sample."""

import numpy as np

from pulsebook._checks import Floats, Shape, shape_text
from pulsebook.recovery import Result


def core_center(pulse: Floats) -> Floats:
    """Return the centroid of a pulse's core, as an index into its window.

    A plain centroid gives the most leverage to the wings, which are the noisiest part. This one
    is weighted by a Gaussian as wide as the core, which is moved until it sits on the centroid.
    """
    places = np.indices(pulse.shape).reshape(pulse.ndim, -1).T
    heights = pulse.ravel()
    core = np.where(heights >= heights.max() / 2, heights, 0)
    # A width at half maximum is 2.355 standard deviations. Below one sample, the weight would
    # pull the centroid towards the middle of the brightest sample.
    width = max(np.count_nonzero(core) ** (1 / pulse.ndim) / 2.355, 1.0)
    center = places[heights.argmax()].astype(float)
    for _ in range(50):
        weights = np.maximum(heights, 0) * np.exp(-0.5 * ((places - center) ** 2).sum(1) / width**2)
        center = weights @ places / weights.sum()
    return np.asarray(center)


def centers(result: Result) -> Floats:
    """Return the centre of each pulse, shape (S, ndim), in NumPy axis order."""
    if (stream := result.stream) is None:
        return np.empty((0, result.signal.ndim))
    places = stream.positions + core_center(stream.pulse)
    if result.offsets is not None:
        places += result.offsets
    return (places + 0.5) % stream.shape - 0.5 if stream.periodic else places


def fluxes(result: Result) -> Floats:
    """Return the sum of each pulse over its window, in the units of the signal."""
    stream = result.stream
    return np.empty(0) if stream is None else stream.amplitudes * stream.pulse.sum()


def check_pair(result: Result, name: str, shape: Shape) -> None:
    """Refuse a result that cannot have come from data of this shape."""
    if not isinstance(result, Result):
        raise ValueError(f"result must be a pulsebook Result, got {type(result).__name__}")
    if result.signal.shape != shape:
        raise ValueError(
            f"result has shape {shape_text(result.signal.shape)}, but {name} has shape "
            f"{shape_text(shape)}; pass the {name} that was measured"
        )
