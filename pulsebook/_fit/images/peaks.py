"""Where a new source may be: the peaks of matched filters, for a point and for some extents."""

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from pulsebook._common.checks import Floats, Ints, Shape
from pulsebook._common.neighbours import correlate_centered, largest_nearby
from pulsebook._fit.extents import fast_radius
from pulsebook._fit.robust import spread
from pulsebook._fit.sources import Sources

# The extents that are sought, as σ in widths of the pulse: round ones, and lines at so many angles.
_ROUND, _LINE, _N_ANGLES = (2.0, 4.0), 4.0, 8
# An extent goes first if it gains this many times what a point does. Less takes more groups of
# stars for one source at first, and more breaks more trails into points.
_HANDICAP = 1.4
# Its S/N must also be this many times the scatter of that of points, which is high in a crowd.
_ABOVE_CROWD = 3.0
# It must gain this many times what is asked of a point, as it costs more.
_DEARER = 2.6
# With this many new points, there are groups of them.
_MANY = 25


def newcomers(
    sources: Sources, residual: Floats, weights: Floats, least: float
) -> tuple[Sources, Floats]:
    """The sources that would each gain at least this χ², the best first; and those gains."""
    pulse, periodic = sources.pulse, sources.periodic
    core = pulse.on_stamp(pulse.core_radius).centered
    precisions = correlate_centered(weights, core**2, periodic)
    errors = np.maximum(precisions, 1e-6 * precisions.max() + 1e-200) ** -0.5
    snr = errors * correlate_centered(weights * residual, core, periodic)
    wide_snr, shares = _blurred_snr(snr, core, pulse.lobe_width, periodic)
    # A wide hole among stars is left to the background.
    sign = -1 if np.sign(sources.amplitudes).sum() < 0 else 1
    of_points, of_extents = snr**2, np.max(sign * wide_snr, axis=0).clip(0) ** 2

    def largest_within(gains: Floats, reach: float) -> Floats:
        return largest_nearby(gains, (2 * math.floor(reach) + 1,) * pulse.ndim, periodic)

    def peaks(gains: Floats, reach: float) -> Ints:
        return np.argwhere((gains > least) & (gains == largest_within(gains, reach)))

    is_clear = of_extents > max(_DEARER * least, (_ABOVE_CROWD * spread(snr)) ** 2)
    is_smooth = is_clear & (of_extents > _HANDICAP * of_points)
    places = peaks(of_points, max(pulse.core_radius - 2, 2))
    places = places[~is_smooth[*places.T]]
    points = sources.like(places, (snr * errors)[*places.T])

    # Stars that are not yet fitted show in the wide filters too, so their surroundings wait.
    # Where there are many, whole groups of them do.
    reach = pulse.core_radius * (2 if len(points) > _MANY else 1)
    is_smooth &= of_extents > _HANDICAP * largest_within(of_points, reach)
    middles = peaks(of_extents * is_smooth, _LINE * pulse.lobe_width)
    kinds = np.argmax(sign * wide_snr[:, *middles.T], axis=0)
    amplitudes = wide_snr[kinds, *middles.T] * errors[*middles.T] / shares[kinds]
    wide = sources.like(middles, amplitudes, pulse.lobe_width**2 * _extents(pulse.ndim)[kinds])

    gains = np.append(of_points[*places.T], of_extents[*middles.T])
    order = np.argsort(-gains)
    return points.plus(wide).only(order), gains[order]


def _blurred_snr(snr: Floats, core: Floats, width: float, periodic: bool) -> tuple[Floats, Floats]:
    """The S/N of each of the `_extents` at each sample; and the share of the norm that each keeps.

    To filter with a blurred pulse is to blur what the pulse's own filter gives.
    """
    margin = math.ceil(_LINE * width)
    padded = tuple(n if periodic else 2 * fast_radius(n // 2 + margin) + 1 for n in snr.shape)
    transfers = _transfers(padded, round(width, 1))
    energies = np.abs(fft.rfftn(core, padded)) ** 2
    energies[..., 0] /= 2  # each other column stands for a negative frequency too
    shares = np.sqrt(np.tensordot(transfers**2, energies, core.ndim) / energies.sum())
    blurred = fft.irfftn(transfers * fft.rfftn(snr.astype(np.float32), padded), padded)
    blurred /= shares.reshape(-1, *[1] * core.ndim)
    return blurred[:, *map(slice, snr.shape)], shares


def _extents(ndim: int) -> Floats:
    """In squared widths of the pulse. Lines are sought in images only."""
    extents = [size**2 * np.eye(ndim) for size in _ROUND]
    for angle in np.linspace(0, np.pi, _N_ANGLES if ndim == 2 else 0, endpoint=False):
        line = _LINE * np.array([np.sin(angle), np.cos(angle)])
        extents.append(np.outer(line, line) + 0.05 * np.eye(ndim))
    return np.array(extents)


@lru_cache(maxsize=2)
def _transfers(shape: Shape, width: float) -> Floats:
    """The Fourier transform of each of the `_extents`."""
    along_axes = [*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1])]
    k = 2 * np.pi * width * np.array(np.meshgrid(*along_axes, indexing="ij"))
    exponents = np.tensordot(_extents(len(shape)), k * k[:, None], 2)
    return np.asarray(np.exp(-np.minimum(exponents, 40) / 2), dtype=np.float32)
