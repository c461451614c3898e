"""How wrong is an estimate? Judged from Φ and y alone."""

import math
from typing import NamedTuple

import numpy as np

from pulsebook._checks import Floats
from pulsebook.recovery._core.least_squares import Fit
from pulsebook.recovery._core.problem import Problem
from pulsebook.stream import PulseStream

# A predicted NMSE below this counts as converged.
TRUSTED = 0.25


class Estimate(NamedTuple):
    """One of the answers that `recover` chooses between. The one with the least risk wins."""

    signal: Floats
    freedom: float
    risk: float
    stream: PulseStream
    offsets: Floats


def risk(problem: Problem, signal: Floats, freedom: float) -> float:
    """The residual energy to expect in measurements that the fit has not seen.

    This is generalised cross-validation: a fit with d degrees of freedom pulls its own residual
    down by (1 − d/M)². As ‖y‖ = 1 and Φ keeps norms, the risk is about the NMSE.
    """
    return _misfit(problem, signal) * _overfitting(problem, freedom)


def from_fit(fit: Fit) -> Estimate:
    """The answer of stages 1 and 2."""
    freedom = _freedom(fit)
    expected = risk(fit.problem, fit.signal, freedom) * luck(fit)
    return Estimate(fit.signal, freedom, expected, fit.stream(), np.zeros(fit.positions.shape))


def blend(problem: Problem, first: Estimate, second: Estimate) -> Estimate:
    """The weighted mean of two signals that has the least risk.

    The stream, and any masked samples, are the first's.
    """
    options = []
    for weight in np.linspace(0, 1, 6):
        signal = first.signal + weight * problem.seen * (second.signal - first.signal)
        freedom = (1 - weight) * first.freedom + weight * second.freedom
        options.append(
            first._replace(signal=signal, freedom=freedom, risk=risk(problem, signal, freedom))
        )
    return min(options, key=lambda option: option.risk)


def luck(fit: Fit) -> float:
    """By what factor the search may have flattered the residual, beyond what `risk` allows for.

    With m measurements left over after a fit, the luckiest of L supports leaves about L^(−2/m) of
    the energy. And a product of S by F unknowns can follow noise as if it had (√S + √F)² of them.
    """
    problem, count = fit.problem, len(fit.positions)
    log_supports = count * (1 + math.log(problem.model.size / max(count, 1)))
    spare = max(problem.n_measurements - _freedom(fit), 0.1)
    supports = math.exp(min(2 * log_supports / spare, 100))
    worst_freedom = (math.sqrt(count) + math.sqrt(problem.model.pulse_samples)) ** 2
    worst = supports * _overfitting(problem, min(worst_freedom, 0.9 * problem.n_measurements))
    if fit.misfit**2 * worst < TRUSTED:  # too good to be luck, so only its weakest spikes can be
        return max(supports / 3, 1.0)
    return max(worst / _overfitting(problem, _freedom(fit)), 1.0)


def verdict(problem: Problem, estimate: Estimate) -> tuple[float, str]:
    """Return the predicted NMSE, and a message that says what to make of it."""
    model, signal = problem.model, estimate.signal
    energy = 1.0  # ‖y‖², which estimates ‖z‖², or ‖z − mean z‖² under a background
    if problem.background:
        energy += model.size * float(np.mean(signal) - np.median(signal)) ** 2
    # Along the measured directions the error is the residual itself; along the rest, the risk.
    measured = problem.n_measurements / model.size
    error = measured * _misfit(problem, signal) + (1 - measured) * estimate.risk
    error = float(min(error / energy, 1.0))

    count = len(estimate.stream.amplitudes)
    found = f"Found {count} pulse{'' if count == 1 else 's'}"
    if count < (model.n_spikes or 0):
        found += f" of the {model.n_spikes} allowed"
    if error < 1e-9:
        return error, f"{found}, which explain{'s' if count == 1 else ''} the measurements exactly."
    if error < TRUSTED:
        message = f"{found}; the predicted NMSE is {error:.2g}."
        listed = np.sum((estimate.stream.signal / problem.scale) ** 2) / energy
        if listed < 0.5:
            message += (
                f" They hold only {listed:.0%} of the energy; the rest is in further pulses, "
                "other shapes or an uneven background."
            )
        return error, message
    advice = ["check that pulse_size covers the pulse"]
    if problem.n_measurements < 0.9 * model.size:
        advice.insert(0, f"take more measurements (try {min(2 * len(problem.y), model.size)})")
    if not problem.background:
        advice.append("set background=True if the signal sits on a constant level")
    return error, (
        f"{found}, but do not trust the result: the predicted NMSE is {error:.2g}. "
        f"Unless noise makes up that much of the signal, {', or '.join(advice)}."
    )


def _freedom(fit: Fit) -> int:
    """S amplitudes and F samples, less their common scale."""
    return len(fit.positions) + fit.problem.model.pulse_samples - 1


def _misfit(problem: Problem, signal: Floats) -> float:
    return max(float(np.sum((problem.y - problem.phi.forward(signal)) ** 2)), 1e-30)


def _overfitting(problem: Problem, freedom: float) -> float:
    """A fit with as much freedom as there are measurements can match any y, and proves nothing."""
    return 1 / max(1 - freedom / problem.n_measurements, 1e-20) ** 2
