"""How wrong is an estimate? Judged from Φ and y alone."""

import math
from typing import NamedTuple

import numpy as np

from pulsebook._checks import Floats
from pulsebook.recovery._least_squares import Fit
from pulsebook.recovery._problem import Problem
from pulsebook.stream import PulseStream

# A predicted NMSE below this counts as converged.
TRUSTED = 0.25


class Estimate(NamedTuple):
    """One of the answers that `recover` chooses between, with its predicted ‖ẑ − z‖²."""

    signal: Floats
    error: float
    stream: PulseStream
    offsets: Floats


def predicted_error(problem: Problem, signal: Floats, freedom: float) -> float:
    """Predict ‖ẑ − z‖² by generalised cross-validation.

    The residual shows the error along the M directions that were measured, where the fit has
    pulled it down. Along the others it is larger by 1 / (1 − freedom/M)².
    """
    if freedom >= problem.n_measurements:  # such a fit can match any y
        return 1e3
    residual = problem.y - problem.phi.forward(signal)
    measured = problem.n_measurements / problem.model.size
    spare = max(1 - freedom / problem.n_measurements, 0.02)
    return float(residual @ residual) * (measured + (1 - measured) / spare**2)


def from_fit(fit: Fit) -> Estimate:
    """The answer of stages 1 and 2."""
    error = predicted_error(fit.problem, fit.signal, _freedom(fit)) * luck(fit)
    return Estimate(fit.signal, error, fit.stream(), np.zeros(fit.positions.shape))


def luck(fit: Fit) -> float:
    """By what factor the search over supports may have flattered the residual.

    With d measurements left over after a fit, the luckiest of L supports leaves about L^(−2/d)
    of the energy. A real search tries far fewer than all of them, so the first factor of 3 is
    forgiven. What remains matters only when d is small, and then a great deal.
    """
    count, problem = len(fit.positions), fit.problem
    log_supports = count * (1 + math.log(problem.model.size / max(count, 1)))
    spare = max(problem.n_measurements - _freedom(fit), 0.1)
    factor = max(math.exp(min(2 * log_supports / spare, 100)) / 3, 1.0)
    # Luck needs unmeasured directions to hide its error in.
    return float(factor ** (1 - problem.n_measurements / problem.model.size))


def verdict(problem: Problem, estimate: Estimate) -> tuple[float, str]:
    """Return the predicted NMSE, and a message that says what to make of it."""
    model, signal = problem.model, estimate.signal
    energy = 1.0  # ‖y‖², which estimates ‖z‖², or ‖z − mean z‖² under a background
    if problem.background:
        energy += model.size * float(np.mean(signal) - np.median(signal)) ** 2
    error = min(estimate.error / energy, 1.0)

    count = len(estimate.stream.amplitudes)
    found = f"Found {count} pulse{'' if count == 1 else 's'}"
    if count < (model.n_spikes or 0):
        found += f" of the {model.n_spikes} allowed"
    if error < 1e-9:
        return error, f"{found}, which explain{'s' if count == 1 else ''} the measurements exactly."
    if error < TRUSTED:
        return error, f"{found}; the predicted NMSE is {error:.2g}."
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
