"""The rival of a crowd: perhaps the faint sources are only the lumps of a nebula.

Noise of any spectrum has a likelihood, so the two can be compared in the units of the score.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from pulsebook._common.checks import Floats
from pulsebook._fit.correlation import filtered
from pulsebook._fit.model import Model
from pulsebook._fit.robust import spread
from pulsebook._fit.score import FREEDOM_PENALTY, SOURCE_PENALTY, Score

# A source is faint if its S/N is below this, when it and all fainter ones are counted as noise.
_FAINT = 5.0
# The spectrum is measured in bands between these frequencies, in radians per sample.
_BANDS = np.geomspace(0.15, 2.4, 9)
# A misfit counts as at most this many σ, so that no bright star decides.
_CLIP = 4.0


def with_coloured_noise(model: Model, score: Score) -> Model | None:
    """The model without its faint sources, if coloured noise explains their light for less."""
    sources, noise = model.sources, model.noise
    roots = np.sqrt(score.noise.weights) * noise.scatter
    residual = np.clip(roots * model.residual(score.samples), -_CLIP, _CLIP)
    snr = sources.heights * np.linalg.norm(sources.pulse.centered) / sources.at_centers(noise.sky)

    # Begin with all but the brightest. The noise that they make says which are faint, and so on.
    is_faint = snr <= np.quantile(snr, 0.75) if len(snr) else snr < 0
    for _ in range(3):
        lumps = roots * sources.only(is_faint).light
        lumps -= np.median(lumps)
        is_faint = snr < _FAINT * spread(filtered(sources, residual + lumps)[noise.usable])
    if not is_faint.any():
        return None
    lumps = roots * sources.only(is_faint).light
    # Whether there is a crowd is the question, so its sources get no discount for being in one.
    as_sources = _cost(residual) + np.maximum(score.prices(sources)[is_faint], SOURCE_PENALTY).sum()
    as_noise = _cost(residual + lumps) + FREEDOM_PENALTY * len(_BANDS)
    if as_sources < as_noise:
        return None
    return replace(model, sources=sources.only(~is_faint), is_coloured=True)


def _cost(values: Floats) -> float:
    """−2 ln of the likelihood of noise with the spectrum that these values have."""
    powers = fft.dctn(values - values.mean(), norm="ortho").ravel() ** 2
    squares = sum(np.ix_(*((np.pi * np.arange(n) / n) ** 2 for n in values.shape)))
    bands = np.searchsorted(_BANDS**2, np.ravel(squares))
    counts = np.bincount(bands)
    means = np.bincount(bands, powers) / np.maximum(counts, 1)
    # A fit leaves too little at low frequencies, but no noise has less there than at high ones.
    levels = np.maximum.accumulate(means[::-1])[::-1] + 1e-200
    return float(counts @ (np.log(levels) + means / levels))
