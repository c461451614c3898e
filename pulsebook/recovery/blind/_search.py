"""Stage 2 of `recover`: improve a rough fit by local moves, until it is exact or stuck.

The moves may change the number of spikes, so fits are compared by `cost`, which charges for each.
"""

import math

import numpy as np

from pulsebook._checks import Floats, Ints
from pulsebook.recovery._core.least_squares import Fit, PulseProblem
from pulsebook.recovery._core.moves import nudge, recentre
from pulsebook.recovery._core.problem import TOLERANCE


def local_search(fit: Fit) -> Fit:
    """Take the first move that lowers the cost, again and again; then drop doubtful spikes."""
    problem = fit.problem
    fit = problem.polish(fit, gain=0.05)
    for _ in range(40):
        problem.report("searching", fit.misfit**2)
        if fit.is_exact:
            break
        # The last two refit the stream once for every spike, which long signals cannot afford.
        moves = (_exchange, recentre, nudge, _relocate)[: 4 if len(fit.positions) <= 16 else 2]
        options = (move(fit) for move in moves)
        better = next((new for new in options if cost(new) < cost(fit) - _worthwhile(fit)), None)
        if better is None:
            break
        fit = better
    return problem.polish(_thin(fit, _price(problem, len(fit.positions), strict=True)))


def cost(fit: Fit) -> float:
    """Roughly minus the log-probability of y: the misfit, and a price for each spike."""
    problem, count = fit.problem, len(fit.positions)
    misfit = max(fit.misfit, TOLERANCE)
    return _spare(problem, count) * math.log(misfit) + count * _price(problem, count)


def _spare(problem: PulseProblem, count: int) -> int:
    return max(problem.n_measurements - problem.pulse_freedom - count, 1)


def _price(problem: PulseProblem, count: int, strict: bool = False) -> float:
    """What it costs to name one spike's position. If S is known, that is as good as paid."""
    if problem.model.n_spikes and not strict:
        return 1.0
    return math.log(problem.model.size / max(count, 1)) + 1


def _worthwhile(fit: Fit) -> float:
    return max(0.5, 2e-3 * fit.problem.n_measurements)


def _exchange(fit: Fit) -> Fit:
    """Add the spikes that the residual suggests, refit all, and drop those least missed."""
    problem, count = fit.problem, len(fit.positions)
    extra = max(min(problem.model.n_spikes or count + 2, _spare(problem, count) // 3), 1)
    candidates = _suggest(fit, fit.residual, extra)
    merged = problem.fit_spikes(problem.union(fit.positions, candidates), fit.pulse)
    thinned = _thin(problem.polish(merged, max_iter=1), _price(problem, count))
    return problem.polish(thinned, gain=0.05)


def _relocate(fit: Fit) -> Fit:
    """Take each spike out in turn, and put it back wherever the residual then wants it most."""
    problem = fit.problem
    for spike in range(len(fit.positions)):
        others = np.arange(len(fit.positions)) != spike
        without = Fit(problem, fit.positions[others], fit.amplitudes[others], fit.pulse)
        positions = fit.positions.copy()
        positions[spike] = _suggest(fit, without.residual, 1)[0]
        if (positions != fit.positions).any() and len(problem.separated(positions)) == len(
            positions
        ):
            moved = problem.polish(problem.fit_spikes(positions, fit.pulse), max_iter=2)
            fit = moved if moved.misfit < fit.misfit else fit
    return fit


def _suggest(fit: Fit, residual: Floats, count: int) -> Ints:
    """The places where a new spike would explain most of a residual."""
    problem = fit.problem
    match = problem.correlate(residual, fit.pulse)
    if not problem.model.periodic:  # a pulse that an edge cuts short matches less for that alone
        match /= np.sqrt(problem.slide(np.ones(problem.model.size), fit.pulse**2) + 1e-3)
    return problem.peaks(match, count)


def _thin(fit: Fit, price: float) -> Fit:
    """Drop spikes that break the separation, that exceed S, or that are not worth the price."""
    problem = fit.problem
    limit = problem.model.n_spikes or max(_spare(problem, 0) // 3, 1)
    heights = problem.heights(fit)
    order = np.argsort(-heights)
    kept = order[problem.separated(fit.positions[order])]
    if not problem.is_small(len(kept)):  # then M is large, and the atoms are nearly orthogonal
        worths = _spare(problem, len(kept)) * (heights[kept] / max(fit.misfit, TOLERANCE)) ** 2 / 2
        kept = kept[: np.clip(np.count_nonzero(worths > price), 1, limit)]
        return Fit(problem, fit.positions[kept], fit.amplitudes[kept], fit.pulse)

    # Backward elimination: leaving out spike j raises the residual's energy by α_j² / (G⁻¹)_jj.
    rows = problem.phi.measure(fit.windows[kept], fit.pulse)
    inverse = np.linalg.inv(rows @ rows.T + 1e-11 * np.eye(len(rows)))
    amplitudes = inverse @ (rows @ problem.y)
    energy = max(float(np.sum((problem.y - amplitudes @ rows) ** 2)), TOLERANCE**2)
    while len(kept) > 1:
        losses = amplitudes**2 / np.maximum(inverse.diagonal(), 1e-30)
        worst = losses.argmin()
        worth = _spare(problem, len(kept)) * math.log1p(losses[worst] / energy) / 2
        if len(kept) <= limit and worth > price:
            break
        others = np.arange(len(kept)) != worst
        coupling = inverse[worst, others] / max(inverse[worst, worst], 1e-30)
        amplitudes = amplitudes[others] - coupling * amplitudes[worst]
        inverse = inverse[others][:, others] - np.outer(coupling, inverse[worst, others])
        kept, energy = kept[others], energy + float(losses[worst])
    return Fit(problem, fit.positions[kept], amplitudes, fit.pulse)
