"""How wrong is an estimate? Judged from Φ and y alone."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pulsebook._common.checks import Floats
from pulsebook._common.windows import core_center, gather, unit_size
from pulsebook._fit import (
    SOURCE_PENALTY,
    Caution,
    SourceFlag,
    SourceList,
    measured_on_grid,
    place_flags,
    poor_fit,
)
from pulsebook.recovery._core.least_squares import Fit
from pulsebook.recovery._core.problem import Problem
from pulsebook.recovery.result import TRUSTED

# A source below this S/N is near the limit of what is found.
_MARGINAL = 8.0
# With fewer measurements to spare, ten missed sources would look just like noise.
_ENOUGH_SPARE = 250
# A fit that leaves less than this share of them has hardly been tested.
_LEAST_SPARE = 0.2
# A model that leaves less than this share of ‖y‖² fits, whatever its residual looks like.
_CLOSE_FIT = 1e-3
# How many standard errors show a poor model. Fewer would raise false alarms, and keep outliers.
_SIGNIFICANT = 3.5
# On the grid, a spike that overlaps another is charged as this many more. Such spikes often draw
# one event that lies between samples, or has another shape.
_OVERLAP = 3
# To explain nothing scores 0, as ‖y‖ = 1. A pulse of a free shape that is learnt from noise alone
# can score a little less, so an answer with such a pulse must do better than this.
SCORE_OF_NOISE = -2 * SOURCE_PENALTY


class Estimate(NamedTuple):
    """One of the answers that `recover` chooses between. The one with the least score wins."""

    signal: Floats
    freedom: float
    risk: float
    rows: SourceList
    explained: Floats
    score: float


def risk(problem: Problem, signal: Floats, freedom: float) -> float:
    """The residual energy to expect in measurements that the fit has not seen.

    This is generalised cross-validation [1]_: a fit with d degrees of freedom pulls its own
    residual down by (1 − d/M)². As ‖y‖ = 1 and Φ keeps norms, the risk is about the NMSE.

    References
    ----------
    .. [1] SAS Institute, "Smoother Generalized Cross Validation", in the SAS/INSIGHT manual,
       https://support.sas.com/documentation/cdl/en/sgug/59902/HTML/default/fit_sect12.htm.
    """
    return _misfit(problem, signal) * _overfitting(problem, freedom)


def score(problem: Problem, expected: float, n_sources: float) -> float:
    """The score of `_fit` for the misfit of y, from the `risk` of a model.

    The σ of y is unknown, so the misfit counts by its logarithm. The risk charges 2 for each degree
    of freedom, as that score does, and more when few measurements are left to test the fit.
    """
    return problem.n_measurements * math.log(expected) + SOURCE_PENALTY * n_sources


def has_sky(problem: Problem) -> bool:
    """Whether the score prefers a constant level to none, and that level rules y.

    Positive pulses have a mean of their own. Stage 3 can fit a level that is no larger than that.
    """
    left = max(1 - problem.share_of_a_constant, 1e-30)
    return left < 0.5 and score(problem, left, n_sources=1) < 0


def from_fit(fit: Fit, min_snr: float = 0) -> Estimate:
    """The answer of stages 1 and 2, with the errors that white noise would give."""
    problem, freedom, stream = fit.problem, _freedom(fit), fit.stream()
    expected = risk(problem, fit.signal, freedom) * selection_bias(fit)
    sigma = problem.scale * math.sqrt(min(expected, 1e6) / problem.n_measurements)
    windows = problem.windows(stream.positions)
    visible = gather(problem.seen, windows) @ stream.pulse.ravel() ** 2
    errors = sigma / np.sqrt(np.maximum(visible, 1e-30))
    snr = np.abs(stream.amplitudes) / errors
    padded = np.pad(stream.pulse, 1)
    slopes = [np.linalg.norm(np.diff(padded, axis=axis)) for axis in range(padded.ndim)]
    position_errors = 1 / np.outer(np.maximum(snr, 1e-30), slopes)
    residual = problem.phi.adjoint(problem.y - problem.phi.forward(fit.signal))
    misses = residual**2 + 1e-20
    center = core_center(stream.pulse)
    rows = SourceList(
        stream=stream,
        offsets=np.zeros(fit.positions.shape),
        amplitude_errors=errors,
        statistical_errors=errors,
        position_errors=position_errors,
        snr=snr,
        flags=place_flags(stream, ~problem.seen),
        chi2=gather(misses, windows).mean(axis=1) / misses[problem.seen].mean(),
        **measured_on_grid(stream, problem.scale * residual),
        pulse_center=center,
        depth=min_snr * sigma * abs(unit_size(stream.pulse, center)),
    ).only(snr >= min_snr)
    # An exact fit has shown that its overlapping spikes are real.
    is_blended = rows.flags & SourceFlag.BLENDED > 0
    rows = rows if fit.is_exact else replace(rows, warnings=tuple(poor_fit(rows, is_blended)))
    explained = rows.stream.signal.ravel() / problem.scale
    n_blended = int(np.count_nonzero(is_blended))
    own_score = score(problem, expected, len(fit.positions) + _OVERLAP * n_blended)
    return Estimate(fit.signal, freedom, expected, rows, explained, own_score)


def selection_bias(fit: Fit) -> float:
    """By what factor choosing the best support may have lowered the residual, beyond `risk`.

    With m measurements left over after a fit, the best of L wrong supports leaves about L^(−2/m) of
    the energy. And a product of S by F unknowns can follow noise as if it had (√S + √F)² of them.
    """
    problem, count = fit.problem, len(fit.positions)
    log_supports = count * problem.position_entropy(count)
    spare = max(problem.n_measurements - _freedom(fit), 0.1)
    from_supports = math.exp(min(2 * log_supports / spare, 100))
    worst_freedom = (math.sqrt(count) + math.sqrt(problem.pulse_freedom)) ** 2
    worst = from_supports * _overfitting(problem, min(worst_freedom, 0.9 * problem.n_measurements))
    if fit.misfit**2 * worst < TRUSTED:  # too good for chance, so only its weakest spikes can be
        return max(from_supports / 3, 1.0)
    return max(worst / _overfitting(problem, _freedom(fit)), 1.0)


def is_poor_model(problem: Problem, estimate: Estimate) -> bool:
    """Whether the sources miss the strong measurements by more than the weak ones.

    Noise does not do that. But unless Φ mixes, a wrong pulse does, as with Fourier coefficients.
    """
    predicted = problem.phi.forward(estimate.explained)
    residual = problem.y - predicted
    if residual @ residual < _CLOSE_FIT:
        return False
    # A galaxy's model has the wrong scale under any Φ, and has its own flag.
    residual -= predicted * (predicted @ residual) / (predicted @ predicted or 1)
    ranks = [np.argsort(np.argsort(np.abs(values))) for values in (predicted, residual)]
    correlation = np.asarray(np.corrcoef(ranks))[0, 1]  # Spearman's; its standard error is 1/√M
    return bool(correlation * math.sqrt(len(residual)) > _SIGNIFICANT)


def verdict(
    problem: Problem, estimate: Estimate, unseen: float
) -> tuple[float, str, tuple[str, ...]]:
    """Return the predicted NMSE, a message that says what to make of it, and the warnings.

    `unseen` is the error that the residual cannot show, as Φ is blind to it.
    """
    if problem.is_empty:
        return 0.0, problem.empty_message, ()
    model, signal, rows = problem.model, estimate.signal, estimate.rows
    energy = 1.0  # ‖y‖², which estimates ‖z‖², or ‖z − mean z‖² under a background
    if problem.background:
        energy += model.size * float(np.mean(signal) - np.median(signal)) ** 2
    # Along the measured directions the error is the residual itself; along the rest, the risk.
    error = _misfit(problem, signal)
    if not problem.is_complete:
        error += (1 - problem.n_measurements / problem.n_seen) * (estimate.risk - error)
    error = float(min(error / energy + unseen, 1.0))

    count = len(rows)
    found = f"Found {count} pulse{'' if count == 1 else 's'}"
    if count < (model.n_spikes or 0):
        found += f" of the {model.n_spikes} allowed"
    if error < 1e-9 and count:
        exactly = f"which explain{'s' if count == 1 else ''} the measurements exactly"
        return error, f"{found}, {exactly}.", rows.warnings

    if error >= TRUSTED and unseen > error / 4:
        message = f"{found}, but do not trust the result: Φ does not see all of the signal."
        return error, message, rows.warnings

    message = f"{found}; the predicted NMSE is {error:.2g}."
    listed = rows.stream.signal / problem.scale
    if not count and not rows.warnings:
        message = "There is no source: nothing stands out from the noise and the background."
    elif count and error >= TRUSTED:
        message += (
            " It is that high because much of the signal is noise, which cannot be recovered."
        )
    elif count and (share := np.sum(listed**2) / energy) < 0.5:
        message += (
            f" They hold only {share:.0%} of the energy; the rest is in further pulses, "
            "other shapes or an uneven background."
        )
    warnings = rows.warnings
    if count and is_poor_model(problem, estimate):
        text = (
            "One pulse fits these measurements poorly: it misses the strong ones most. The sources "
            "may differ in shape or lie on an uneven background, and the error may be far larger "
            "than predicted."
        )
        warnings += (Caution(text, "poor model"),)
    if not _is_short(problem, estimate, error):
        return error, message, warnings

    advice = f"take more measurements (try {min(2 * problem.n_given, problem.n_seen)})"
    if error >= TRUSTED:
        message = (
            f"{found}, but do not trust the result: the predicted NMSE is {error:.2g}. "
            f"Unless noise makes up that much of the signal, {advice}."
        )
    warning = f"There are too few measurements to be sure of the faintest sources; {advice}."
    return error, message, (*warnings, Caution(warning, "too few measurements"))


def _is_short(problem: Problem, estimate: Estimate, error: float) -> bool:
    """Whether M, and not the signal's own noise, may be what limits the list.

    What a fit leaves unexplained is folded over all samples as noise. A source that holds a share
    f of it has S/N² = f M. So y cannot tell noise from more than M/25 sources that were missed.
    """
    if problem.is_complete:
        return False
    rows, spare = estimate.rows, problem.n_measurements - estimate.freedom
    if error >= TRUSTED and (spare < _ENOUGH_SPARE or not _is_white(problem, estimate)):
        return True
    n_marginal = np.count_nonzero(rows.snr < _MARGINAL)
    if len(rows) == problem.model.n_spikes:  # fainter ones were not asked for
        return bool(n_marginal and error >= TRUSTED)
    # Sources that reach down to the limit probably go on below it.
    return bool(
        n_marginal >= max(2, 0.2 * len(rows)) or spare < _LEAST_SPARE * problem.n_measurements
    )


def _is_white(problem: Problem, estimate: Estimate) -> bool:
    """Whether what the list leaves of y may be noise. A crowd of pulses is smoother."""
    rest = problem.phi.adjoint(problem.y - problem.phi.forward(estimate.explained))
    correlation = rest[1:] @ rest[:-1] / (rest @ rest)
    return bool(correlation * math.sqrt(len(rest)) < _SIGNIFICANT)


def _freedom(fit: Fit) -> int:
    """S amplitudes and F samples, less their common scale."""
    return len(fit.positions) + fit.problem.pulse_freedom - 1


def _misfit(problem: Problem, signal: Floats) -> float:
    return max(float(np.sum((problem.y - problem.phi.forward(signal)) ** 2)), 1e-30)


def _overfitting(problem: Problem, freedom: float) -> float:
    """A fit with as much freedom as there are measurements can match any y, and proves nothing."""
    return 1 / max(1 - freedom / problem.n_measurements, 1e-20) ** 2
