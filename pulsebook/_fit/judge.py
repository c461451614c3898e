"""The test of fit, from which the sources' flags and errors are read."""

from typing import NamedTuple

import numpy as np

from pulsebook._common.checks import Bools, Floats, Ints
from pulsebook._fit.correlation import local_scatter
from pulsebook._fit.errors import find_errors
from pulsebook._fit.noise import Noise
from pulsebook._fit.sources import Sources

# The test weighs the samples with a Gaussian of this many widths of the pulse.
_NEAR = 1.8
# A source is of another shape if its reduced χ² exceeds this, and its misfit twice the usual one.
POOR_CHI2 = 3.0
# With this χ² it is of another shape whatever the others are like.
_BAD_CHI2 = 20.0
# A misfit above this is never usual.
_MOST_MISFIT = 0.2


class Verdict(NamedTuple):
    """What the test says of each source.

    Attributes
    ----------
    errors : ndarray of shape (J, 1 + ndim)
        The 1σ errors of α and of c.
    snr, chi2, misfit : ndarray
        The S/N of its detection; the reduced χ² of its core; and what is left there beyond the
        noise, as a share of its own light.
    is_odd : ndarray of bool
        Whether it fails the test.
    """

    errors: Floats
    snr: Floats
    chi2: Floats
    misfit: Floats
    is_odd: Bools

    def only(self, which: Bools | Ints) -> "Verdict":
        return Verdict(*(column[which] for column in self))  # type: ignore[arg-type]


def judge(sources: Sources, residual: Floats, noise: Noise) -> Verdict:
    """Test each source against the residual about it."""
    sizes = np.abs(sources.amplitudes)
    if not len(sources):
        return Verdict(np.empty((0, 1 + residual.ndim)), sizes, sizes, sizes, sizes < 0)
    chi2, misfit = goodness_of_fit(sources, residual, noise)
    # Among the brightest there may be more pairs and galaxies than stars.
    usual = np.quantile(misfit[sizes >= np.median(sizes)], 0.35)
    most = np.clip(2 * usual, sources.pulse.tuning.least_misfit, _MOST_MISFIT)
    is_odd = (chi2 > POOR_CHI2) & (misfit > most)
    is_odd |= chi2 > _BAD_CHI2

    scaled = residual * np.sqrt(noise.weights)
    scatter = sources.at_centers(local_scatter(sources, scaled, noise.usable))
    errors, alone = find_errors(sources, noise)
    snr = sizes / (scatter * alone)
    errors *= np.maximum(scatter, np.sqrt(chi2.clip(1)) * is_odd)[:, None]
    return Verdict(errors, snr, chi2, misfit, is_odd)


def goodness_of_fit(sources: Sources, residual: Floats, noise: Noise) -> tuple[Floats, Floats]:
    """The reduced χ² near each source, and the misfit that noise does not explain."""
    cores = sources.cores
    near = np.exp(-0.5 * (cores.pulse.distances.ravel() / (_NEAR * sources.pulse.width)) ** 2)
    if not sources.pulse.is_blob:
        near = np.maximum(near, np.abs(cores.pulse.centered.ravel()))
    near = near * cores.cut(noise.exact)
    count = near.sum(axis=1) + 1e-9
    misses = cores.cut(residual)
    # The source's amplitude and centre have each taken up most of one sample's noise.
    freedom = np.maximum(count - 0.7 * (1 + residual.ndim), 0.3 * count)
    chi2 = np.sum(near * misses**2 * cores.cut(noise.weights), axis=1) / freedom

    # Taking off half as much again keeps a faint source from a misfit by chance.
    of_noise = 1.5 * cores.cut(noise.sky**2 + noise.gain * np.abs(sources.light))
    excess = np.sum(near * (misses**2 - of_noise), axis=1)
    own = sources.amplitudes**2 * np.sum(near * cores.stamps**2, axis=1)
    return chi2, np.sqrt(np.maximum(excess, 0) / (own + 1e-300))


class Objects(NamedTuple):
    """Things to list, as one source each, and the test of their fit.

    `pieces` are the sources that were fitted, and `numbers` the object that each belongs to.
    """

    sources: Sources
    verdict: Verdict
    pieces: Sources
    numbers: Ints

    def only(self, which: Bools) -> "Objects":
        stays, renumbered = which[self.numbers], (np.cumsum(which) - 1)[self.numbers]
        sources, verdict = self.sources.only(which), self.verdict.only(which)
        return Objects(sources, verdict, self.pieces.only(stays), renumbered[stays])

    @property
    def is_compound(self) -> Bools:
        """Whether each is more than one point."""
        counts = np.bincount(self.numbers, minlength=len(self.sources))
        return np.asarray(self.sources.is_extended | (counts > 1))
