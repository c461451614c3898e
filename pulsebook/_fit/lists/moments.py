"""Measure a source without the pulse: by plain sums, and by the centroid and width of its light."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pulsebook._common.checks import Bools, Floats, Ints
from pulsebook._fit.pulse import FWHM, sampled_pulse
from pulsebook._fit.sources import Sources
from pulsebook.stream import PulseStream

# Moments are taken out to this many of the source's own widths.
_APERTURE = 3.0
# A source is measured as up to this many times as wide as the pulse: if it fits, and if not.
WIDEST, WIDEST_ODD = 2.0, 5.0
# The radii of the plain apertures, in pixels. They are fixed, so that tiles have some in common.
APERTURE_RADII = np.rint(np.geomspace(3, 64, 10))
# The widest that is used, in σ of the pulse: 3 FWHM. More holds more of a galaxy, and more noise.
_WIDEST_APERTURE = 7


class Moments(NamedTuple):
    """Each source's centroid and σ (or NaN)."""

    centers: Floats
    widths: Floats


def aperture_sums(sources: Sources, residual: Floats, saturated: Bools | None = None) -> Floats:
    """Sum each source's model plus the residual within the `APERTURE_RADII`; NaN if too wide.

    That is the data less the background and the other sources, whatever the pulse's shape.
    """
    sums = np.full((len(sources), len(APERTURE_RADII)), np.nan)
    radii = APERTURE_RADII[_WIDEST_APERTURE * sources.pulse.width >= APERTURE_RADII]
    if residual.ndim != 2 or not len(radii):
        return sums
    sources, steps = _on_stamps(sources, int(radii[-1]) + 1)
    on_image = sources.cut(np.ones(residual.shape))
    own = on_image * sources.amplitudes[:, None] * sources.stamps + sources.cut(residual)
    if saturated is not None:  # a neighbour's model rises above the limit, but its light cannot
        own[(sources.cut(saturated) > 0) & (own * sources.amplitudes[:, None] < 0)] = 0
    distances = cdist(sources.offsets, steps)
    for column, radius in enumerate(radii):
        sums[:, column] = np.sum(own * np.clip(radius + 0.5 - distances, 0, 1), axis=1)
    return sums


def measured_on_grid(stream: PulseStream, residual: Floats) -> dict[str, Any]:
    """The `fwhm` and `aperture_fluxes` of a stream whose sources all have the same samples."""
    pulse = sampled_pulse(stream.pulse)
    peak = np.unravel_index(np.abs(stream.pulse).argmax(), stream.pulse.shape)
    centers, heights = 1.0 * stream.positions + peak, stream.amplitudes * stream.pulse[peak]
    sources = Sources.points(stream.shape, stream.periodic, pulse, centers, heights)
    return {
        "fwhm": np.full(len(sources), FWHM * pulse.width),
        "extents": np.zeros(len(sources)),
        "kinds": sources.kinds,
        "aperture_fluxes": aperture_sums(sources, residual.reshape(stream.shape)),
    }


def _on_stamps(sources: Sources, radius: int) -> tuple[Sources, Ints]:
    """The sources on stamps of this radius, and each sample's place from the middle of a stamp."""
    sources = sources.with_pulses(sources.pulses, radius)
    return sources, np.indices(sources.pulse.shape).reshape(len(sources.shape), -1).T - radius


def own_moments(sources: Sources, residual: Floats, widest: float) -> Moments:
    """Measure each source's model plus the residual that is nearer to it than to another one.

    The width is NaN for one that is more than `widest` times as wide as the pulse.
    """
    pulse, radius = sources.pulse, round(_APERTURE * widest * sources.pulse.width)
    widths = np.full(len(sources), pulse.width)
    if not len(sources):
        return Moments(sources.centers, widths)
    sources, steps = _on_stamps(sources, radius)
    owners = KDTree(sources.centers).query(sources.nearest[:, None] + steps)[1]
    rest = sources.cut(residual) * (owners == np.arange(len(sources))[:, None])
    own = sources.amplitudes[:, None] * sources.stamps + rest
    light = np.maximum(np.sign(sources.amplitudes)[:, None] * own, 0)

    offsets = sources.offsets
    for _ in range(12):  # adaptive moments: weighting a Gaussian by itself halves its variance
        squares = np.sum(steps**2, axis=1) - 2 * offsets @ steps.T + np.sum(offsets**2, 1)[:, None]
        weights = light * np.exp(-np.minimum(squares / (2 * widths[:, None] ** 2), 50)) + 1e-300
        weights /= weights.sum(axis=1, keepdims=True)
        offsets = weights @ steps
        widths = np.sqrt(2 * np.abs(np.sum(weights * squares, axis=1)) / pulse.ndim)
        widths = np.clip(widths, 0.5 * pulse.width, widest * pulse.width)

    # A centroid that has wandered off has found a brighter neighbour.
    moves = np.linalg.norm(offsets - sources.offsets, axis=1)
    centers = np.where((moves < widths)[:, None], sources.nearest + offsets, sources.centers)

    # Coarse pixels distort the moments of a narrow source, and those of its model in the same way.
    window = np.maximum(widths, max(pulse.width, 1))
    of_light = _gaussian_variance(light, squares, window, pulse.ndim)
    of_model = _gaussian_variance(np.maximum(sources.stamps, 0), squares, window, pulse.ndim)
    correction = pulse.width**2 - of_model if pulse.ndim > 1 else 0
    variances = of_light + correction
    is_measured = (moves < window) & (variances > 0) & (widths < widest * pulse.width)
    return Moments(centers, np.sqrt(np.where(is_measured, variances, np.nan)))


def _gaussian_variance(light: Floats, squares: Floats, window: Floats, ndim: int) -> Floats:
    """The σ² of a Gaussian that has the light's spread when seen through a Gaussian window."""
    weights = light * np.exp(-np.minimum(squares / (2 * window[:, None] ** 2), 50)) + 1e-300
    seen = np.sum(weights * squares, axis=1) / weights.sum(axis=1) / ndim
    return np.asarray(seen / np.maximum(1 - seen / window**2, 1e-9))
