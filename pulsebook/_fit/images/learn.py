"""Fit the pulse of an image: a Gaussian core, and as much further detail as the sources bear out.

With the sources held, the samples are linear in the pulse, as in the paper's Algorithm 2. A few
faint sources show no detail, so their fluxes are about as precise as if the pulse were known.
Bright ones show Airy rings.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from pulsebook._common.checks import Floats, Ints
from pulsebook._fit.background import Background
from pulsebook._fit.images.terms import Terms, posterior, terms_for
from pulsebook._fit.model import Model
from pulsebook._fit.noise import Noise
from pulsebook._fit.pulse import Pulse, at_knots, reshaped
from pulsebook._fit.robust import blurred, trust
from pulsebook._fit.sources import Sources
from pulsebook._fit.tuning import LEAST_SNR

# Only this many of the clearest sources shape the pulse. More would only take longer.
_MOST_SOURCES = 120
# Nor does one that is this many times fainter than the three clearest. It may be a small galaxy,
# and is too faint to show that.
_RANGE = 15
# Nor does one below this S/N. It may be a peak of the noise, chosen for being like the old pulse.
_NOISE_PEAK = 4.0
# What a group of the pulse's terms must gain, in χ². Less lets noise into the wings and the fluxes.
_TERM_PENALTY = 8.0
# After this round, the search has given an extent to the sources that need one. Until then, a
# source that does not fit is uncertain over its whole stamp, at this share of its peak.
_ROUNDS_TO_SORT, _EARLY_WING_ERROR = 3, 0.003
# From then on, a star's wings are uncertain by its misfit times the root of this.
# More lets the faint neighbours of faint stars pass for wings.
_LATE_WING_ERROR = 3e-4
# Wings fade into the sky, so their flux is extrapolated. It is taken to be this uncertain.
_EXTRAPOLATION = 0.01
# Where a PSF has light beyond its core, this share of that may be missing, as fainter rings are;
# but at most this share of its flux.
_UNSEEN, _MOST_UNSEEN = 0.25, 0.03
# A dip in a PSF is an error of the fit, unless it is deeper than this share of the peak.
_SHALLOW = 0.05


def fit_pulse(model: Model, residual: Floats, snr: Floats, misfits: Floats) -> Sources:
    """One step of regularised least squares. A given pulse is changed only as far as need be."""
    sources, noise, background, guess = model.sources, model.noise, model.background, model.guess
    is_early = model.rounds <= _ROUNDS_TO_SORT
    # The wing of a source beyond an edge fits any shape, with a suitable place and amplitude.
    snr = snr * sources.is_inside
    if snr.max(initial=0) < LEAST_SNR:
        return sources
    pulse, terms = sources.pulse, terms_for(sources.pulse, guess)
    clearest = np.argsort(-snr)[: min(np.count_nonzero(snr), _MOST_SOURCES)]
    clearest = clearest[snr[clearest] >= max(snr[clearest[:3]].min() / _RANGE, _NOISE_PEAK)]
    used = sources.only(clearest)
    weights = _weights(used, snr[clearest], misfits[clearest], residual, noise, is_early)
    gram, projections = _normal_equations(used, terms, residual, weights, background)
    if not gram[0, 0] > 0:
        return sources

    chosen, covariance = posterior(gram[1:, 1:], projections, terms, _TERM_PENALTY)
    knots = (chosen @ terms.knots).reshape(pulse.knots.shape)
    if knots.min() > -_SHALLOW:  # light is never negative
        knots = knots.clip(0)
    shift = _drift(knots, pulse) if guess is None and pulse.is_blob else np.zeros(pulse.ndim, int)
    knots = ndimage.shift(knots, -2 * shift, order=0)
    height = at_knots(knots).max()
    if not height > 0.15:  # a step that takes away the core has gone astray
        return sources
    new = replace(
        reshaped(pulse, knots / height, resize=guess is None),
        size_error=_size_error(pulse, terms, gram, chosen, covariance),
        freedom=float(np.sum(covariance * gram[1:, 1:])),
    )
    centers, amplitudes = sources.centers + shift, sources.amplitudes * height
    return replace(sources, pulse=new, centers=centers, amplitudes=amplitudes)


def _weights(
    sources: Sources, snr: Floats, misfits: Floats, residual: Floats, noise: Noise, is_early: bool
) -> Floats:
    """Each sample's weight. It is low near a source that fits worse than the others do."""
    pulse = sources.pulse
    is_bright = snr >= np.median(snr)
    usual = max(np.quantile(misfits[is_bright], 0.35), 0.02)
    if is_early:
        # Where there are two kinds of source, the pulse is to become one of them, not their mean.
        # So the uncertainty of a source rises steeply with its misfit, and covers its wings too.
        errors = np.minimum(usual * np.maximum(misfits / usual, 1) ** 2.5, 10) / 2
        envelope = np.abs(sources.stamps) + _EARLY_WING_ERROR
    else:
        # The other kinds have their extents now, and the bright stars may show their wings.
        errors, envelope = np.maximum(misfits, usual) / 2, sources.stamps**2 + _LATE_WING_ERROR
    flaws = (errors * sources.amplitudes)[:, None] ** 2 * envelope
    # These take the place of ε, or many faint galaxies would outweigh a few good stars.
    # Smooth noise counts for more, as it can pass for wings.
    of_image = noise.random + (noise.scatter**2 - 1) * noise.sky**2
    variance = of_image + sources.paint(flaws)
    # What stands out on one stamp only, such as a neighbour that is not listed, is an outlier.
    local_chi2 = blurred(noise.usable * residual**2 / variance, pulse.width)
    return np.ravel(noise.usable / variance * trust(local_chi2, 1.5))


def _normal_equations(
    sources: Sources, terms: Terms, residual: Floats, weights: Floats, sky: Background
) -> tuple[Floats, Floats]:
    """The Gram matrix of the pulse as it is and of the terms; and the terms' right-hand side.

    The background is solved for too, and eliminated. Taking turns with it would be very slow.
    """
    pulse, misses = sources.pulse, residual.ravel()
    shapes = np.vstack([at_knots(pulse.knots).ravel(), terms.values])
    painter = _knots_to_samples(sources)
    lit = np.flatnonzero(np.diff(painter.indptr))
    roots = np.sqrt(weights[lit, None])
    design = painter[lit] @ shapes.T
    design *= roots
    gram = design.T @ design

    basis, of_sky = sky.basis, sky.gram(weights.reshape(residual.shape))
    damping = (1e-9 * of_sky.max() or 1) * sparse.eye_array(of_sky.shape[0])
    solve = splu((of_sky + damping).tocsc()).solve
    design *= roots
    coupling = basis[lit].T @ design
    gram -= coupling.T @ solve(coupling)
    misses = misses - basis @ solve((weights * misses) @ basis)

    stamps = sources.amplitudes[:, None] * sources.cut(weights * misses)
    gradient = pulse.adjoint(sources.offsets, stamps)
    return gram, terms.knots @ gradient.ravel() + gram[0, 1:]


def _knots_to_samples(sources: Sources) -> sparse.csr_array:
    """The matrix that paints the sources from the pulse's values at its knots.

    Each centre is rounded to half a sample. That is near enough for the curvature of χ².
    """
    pulse, size = sources.pulse, math.prod(sources.shape)
    on_stamp = 2 * np.indices(pulse.shape).reshape(pulse.ndim, 1, -1) + 2
    shifts = np.rint(2 * sources.offsets).astype(int).T[:, :, None]
    knots = np.ravel_multi_index(tuple(on_stamp - shifts), pulse.knots.shape)
    amplitudes = np.broadcast_to(sources.amplitudes[:, None], knots.shape)
    inside = sources.indices < size
    entries = amplitudes[inside], (sources.indices[inside], knots[inside])
    return sparse.csr_array(entries, shape=(size, pulse.knots.size))


def _drift(knots: Floats, old: Pulse) -> Ints:
    """By how many whole samples the top of the core lies off the middle of the stamp."""
    new = replace(old, knots=knots).centered * (old.distances <= 1.5 * old.width)
    return np.array(np.unravel_index(new.argmax(), new.shape)) - old.radius


def _size_error(
    pulse: Pulse, terms: Terms, gram: Floats, chosen: Floats, covariance: Floats
) -> float:
    """The relative error of what users read: the flux α Σh."""
    shapes = np.vstack([at_knots(pulse.knots).ravel(), terms.values])
    sizes = shapes.sum(axis=1)
    # The data fix α h in the core, so a term counts only as far as α cannot make up for it.
    effects = sizes[1:] - sizes[0] * gram[0, 1:] / gram[0, 0]
    of_fit = abs(effects @ covariance @ effects) ** 0.5
    of_wings = _EXTRAPOLATION * chosen[terms.wings] @ sizes[1 + terms.wings]
    # A group that was left out may be there, with a gain of about half the penalty.
    of_the_rest = sizes[0] * math.sqrt(_TERM_PENALTY / 2 / gram[0, 0])
    outskirts = (
        pulse.centered[pulse.distances > 3 * pulse.width].sum() / np.abs(pulse.centered).sum()
    )
    unseen = min(_UNSEEN * abs(outskirts), _MOST_UNSEEN) * sizes[0]
    return float(math.hypot(of_fit, of_wings, of_the_rest, unseen) / max(abs(sizes[0]), 1e-9))
