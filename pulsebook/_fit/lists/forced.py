"""Forced photometry: hold sources at given places, however faint, and fit only their amplitudes."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from pulsebook._common.checks import Bools, Floats
from pulsebook._fit.background import fit_background
from pulsebook._fit.judge import Objects
from pulsebook._fit.model import Model
from pulsebook._fit.noise import Noise
from pulsebook._fit.samples import Samples
from pulsebook._fit.solve import fit_sources
from pulsebook._fit.sources import Sources

# With less than this share of a pulse's energy on known samples, there is nothing to measure.
_LEAST_SEEN = 0.02
# A given position is taken to be this accurate, in widths of the pulse, after the common offset.
# A star that shows its own centre better than that is measured there, if it is within three times.
_ACCURACY = 0.1


def has_data(sources: Sources, samples: Samples, places: Floats) -> Bools:
    """Whether each place is inside the signal, and not wholly masked."""
    is_inside = np.all((places >= -0.5) & (places <= np.array(samples.shape) - 0.5), axis=1)
    probes = sources.like(places[is_inside], np.ones(is_inside.sum()))
    is_inside[is_inside] = probes.share_on(samples.live) > _LEAST_SEEN
    return np.asarray(is_inside)


def common_offset(
    found: Objects, centers: Floats, known: Floats | None
) -> tuple[Floats | None, Floats]:
    """The offset that the bright stars show from their given centres, if any; and where to measure.

    Two frames of one field seldom agree to a tenth of a pixel, which is enough to spoil a flux.
    """
    pulse, errors = found.sources.pulse, found.verdict.errors[:, 1:].max(axis=1)
    accuracy = _ACCURACY * max(pulse.width, 1)
    is_guide = (errors < accuracy) & (found.sources.blurs < pulse.width)
    if pulse.ndim == 1 or not is_guide.any():
        return known, centers if known is None else centers + known
    guides, errors = KDTree(found.sources.centers[is_guide]), errors[is_guide]

    offset = known
    if offset is None:
        distances, nearest = guides.query(centers)
        is_near = distances < 2 * pulse.least_gap
        steps = guides.data[nearest[is_near]] - centers[is_near]
        offset = _agreed_step(steps, errors[nearest[is_near]], 3 * accuracy, pulse.least_gap)
    moved = centers if offset is None else centers + offset
    distances, nearest = guides.query(moved)
    is_own = (distances < 3 * accuracy) & (
        np.bincount(nearest, distances < pulse.least_gap)[nearest] == 1
    )
    return offset, np.where(is_own[:, None], guides.data[nearest], moved)


def _agreed_step(steps: Floats, errors: Floats, spread: float, most_alone: float) -> Floats | None:
    """The step that most share, if it is clearly not zero. One alone may be by chance."""
    if not len(steps):
        return None
    are_alike = np.linalg.norm(steps[:, None] - steps, axis=2) < spread
    agrees = are_alike[are_alike.sum(axis=1).argmax()]
    step = np.median(steps[agrees], axis=0)
    error = np.median(np.hypot(errors, np.linalg.norm(steps - step, axis=1))[agrees])
    size, count = np.linalg.norm(step), np.count_nonzero(agrees)
    is_shared = 2 * count > len(steps) and (count > 1 or size < most_alone)
    return step if is_shared and size > max(4 * error / count**0.5, spread / 10) else None


def with_fixed_sources(
    model: Model, samples: Samples, noise: Noise, centers: Floats
) -> tuple[Model, Bools]:
    """Put sources at these centres, ahead of the others. Also say which had been found already.

    Each takes the place of the nearest source that was found, if the two cannot be told apart.
    All other sources stay free, so that their light does not leak in.
    """
    found = model.sources
    nearest = KDTree(found.centers).query(centers, distance_upper_bound=found.pulse.least_gap)[1]
    others = found.only(~np.isin(np.arange(len(found)), nearest))
    # A position on a galaxy's middle measures that galaxy, so it takes over the extent.
    point, count = found.like(np.zeros((1, centers.shape[1])), np.zeros(1)), len(centers)
    shapes = found.plus(point).only(nearest)
    fixed = replace(shapes, centers=centers, amplitudes=np.zeros(count), n_fixed=count)
    sources = fixed.plus(others)
    # A first step from zero overshoots where wings overlap, which would mislead the background.
    sources = fit_sources(sources, samples.values - model.background.values, noise)

    # The background has taken up a little of the light of those that had not been found.
    background = model.background
    for _ in range(2):
        sources = fit_sources(sources, samples.values - background.values, noise)
        residual = samples.values - background.values - sources.light
        background = fit_background(background, residual, noise.sky, noise.usable, sources)
    return replace(model, sources=sources, background=background), nearest < len(found)
