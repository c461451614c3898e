"""Which of two explanations of a recording is better. The lower one wins.

    score = Σ_t ρ(residual_t / σ_t) + a penalty for each source + one for each degree of freedom

It is about −2 ln of the explanation's probability, so its unit is that of χ².
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from pulsebook._common.checks import Bools, Floats
from pulsebook._fit.model import Model
from pulsebook._fit.robust import spread
from pulsebook._fit.samples import Samples
from pulsebook._fit.score import FREEDOM_PENALTY, SOURCE_PENALTY
from pulsebook._fit.sources import Sources

# The ν of Student's t. A smaller one forgives more of what no pulse can explain.
_TAILS = 4.0
# About what a shape of its own would cost a source, and for how many widths that shape lasts.
_OWN_SHAPE, _OWN_REACH = 50.0, 12
# Two peaks of the pulse stand apart if it falls below this share of its height between them.
_AT_REST = 0.07


def rho(squares: Floats) -> Floats:
    """The cost of residuals with these (r/σ)²: about their χ², but far less for an outlier."""
    return (_TAILS + 1) * np.log1p(squares / _TAILS)


def scores(models: Sequence[Model], samples: Samples, per_source: float = SOURCE_PENALTY) -> Floats:
    """The score of each model, all under the same σ.

    That σ is the least that any of them has measured, so a poor fit cannot excuse itself as noise.
    """
    variance = np.min([model.noise.variance for model in models], axis=0)
    usable = np.any([model.noise.exact for model in models], axis=0)
    residuals = [usable * model.residual(samples) / np.sqrt(variance) for model in models]
    correlation = _correlation(min(residuals, key=spread), usable)
    pulse = min((model.sources.pulse for model in models), key=lambda pulse: pulse.width)
    reach = round(_OWN_REACH * pulse.width)
    totals = []
    for model, residual in zip(models, residuals, strict=True):
        costs = usable * (rho(_whitened(residual, correlation) ** 2) - 1)
        misfit = costs.sum() - _excused(costs, model.sources, reach)
        penalty = per_source * n_charged(model.sources) + FREEDOM_PENALTY * model.freedom
        totals.append(misfit + penalty)
    return np.array(totals)


def _excused(costs: Floats, sources: Sources, reach: int) -> float:
    """A source that does not fit may be of another kind, so its cost grows only as a logarithm.

    Then the pulse is the shape that most sources share, and not that of a few large ones.
    """
    sources = replace(sources, pulse=sources.pulse.padded(reach).trimmed(reach))
    n_sharing = sources.paint(np.ones(sources.indices.shape))
    own = np.maximum(sources.cut(costs / np.maximum(n_sharing, 1)).sum(axis=1), 0)
    return float(np.sum(own - _OWN_SHAPE * np.log1p(own / _OWN_SHAPE)))


def _correlation(residual: Floats, usable: Bools) -> float:
    """That of neighbouring samples, from medians, so that it is the noise's and not a source's."""
    steps = np.diff(residual)[usable[..., 1:] & usable[..., :-1]]
    return float(np.clip(1 - (spread(steps) / (spread(residual[usable]) or 1)) ** 2 / 2, 0, 0.99))


def _whitened(residual: Floats, correlation: float) -> Floats:
    """Divide by the spectrum of such noise. Otherwise one slow wave would count many times."""
    cosines = fft.dctn(residual)
    for frequencies in np.ix_(*(np.pi * np.arange(n) / n for n in residual.shape)):
        power = (1 - correlation**2) / (1 + correlation**2 - 2 * correlation * np.cos(frequencies))
        cosines /= np.sqrt(power)
    return np.asarray(fft.idctn(cosines))


def n_charged(sources: Sources) -> int:
    """The number of sources; but each further peak of the pulse that stands apart counts as two.

    So a regular burst of four spikes is four sources, and not one with a pulse of four peaks.
    """
    pulse = sources.pulse
    # With its slope, the envelope of a pulse that rings does not fall to zero between the lobes.
    slopes = np.gradient(pulse.centered, axis=-1)
    parts = ndimage.label(np.hypot(pulse.centered, pulse.lobe_width * slopes) > _AT_REST)[0]
    n_peaks = max(len(np.unique(parts[np.abs(pulse.centered) > 0.5])), 1)
    return len(sources) * (2 * n_peaks - 1)
