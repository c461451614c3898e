"""The test of fit for a recording, whose S/N and errors come from its matched filters."""

import numpy as np

from pulsebook._common.checks import Floats
from pulsebook._fit.judge import Verdict, judge
from pulsebook._fit.noise import Noise
from pulsebook._fit.rules.detect import matched_filters
from pulsebook._fit.rules.events import least_height
from pulsebook._fit.sources import Sources


def judged(sources: Sources, residual: Floats, noise: Noise) -> Verdict:
    """A source's S/N is the most that a filter would show of it, if it were not in the model."""
    matches = matched_filters(sources, residual, noise)
    sizes, signs = np.abs(sources.amplitudes), np.sign(sources.amplitudes)
    shown = [np.minimum(sizes + signs * sources.at_centers(m.heights), sizes) for m in matches]
    snrs = np.array(shown) / [sources.at_centers(match.sigma) for match in matches]
    scatter = sources.at_centers((matches.sharp if noise.wanders else matches.plain).scatter)
    return judge(sources, residual, noise, scatter, snrs.max(axis=0).clip(0))


def depth(
    sources: Sources, listed: Sources, residual: Floats, noise: Noise, min_snr: float
) -> float:
    """The amplitude that reaches the threshold in half of all places."""
    plain, sharp = matched_filters(sources, residual, noise)
    sigmas = np.minimum(plain.sigma, sharp.sigma)[noise.usable]
    least = min_snr * float(np.median(sigmas)) if sigmas.size else np.inf
    return max(least, least_height(listed)) if noise.wanders else least
