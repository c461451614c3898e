"""Lesson 1: distortion on one support, and iterative hard thresholding."""

import numpy as np

import pulsebook as pb
from pulsebook._checks import Floats, Ints
from pulsebook.course._exercise import Exercise


def support_distortion(phi: Floats, support: Ints) -> float:
    energies = np.linalg.svd(phi[:, support], compute_uv=False) ** 2
    return float(np.abs(energies - 1).max())


def hard_threshold_step(phi: Floats, y: Floats, estimate: Floats, sparsity: int) -> Floats:
    moved = estimate + phi.T @ (y - phi @ estimate)
    moved[np.argsort(np.abs(moved))[:-sparsity]] = 0
    return moved


def _matrix_and_support(generator: np.random.Generator) -> tuple[Floats, Ints]:
    # The scale varies, so that either side of the inequality may be the worse one.
    phi = generator.uniform(0.6, 1.2) * pb.sensing.gaussian(20, 50, rng=generator)
    return phi, generator.choice(50, generator.integers(2, 7), replace=False)


def _singular_values(phi: Floats, support: Ints) -> Floats:
    return np.asarray(np.linalg.svd(phi[:, support], compute_uv=False))


def _search_in_progress(generator: np.random.Generator) -> tuple[Floats, Floats, Floats, int]:
    sparsity = int(generator.integers(2, 5))
    signal, estimate = (pb.PulseModel(12, sparsity, 1).sample(generator).signal for _ in range(2))
    phi = pb.sensing.gaussian(9, 12, rng=generator)
    return phi, phi @ signal, estimate, sparsity


def _keeping_positive(phi: Floats, y: Floats, estimate: Floats, sparsity: int) -> Floats:
    moved = estimate + phi.T @ (y - phi @ estimate)
    return np.where(moved >= np.sort(moved)[-sparsity], moved, 0)


EXERCISES = [
    Exercise(
        support_distortion,
        _matrix_and_support,
        "On the support, Φz is `phi[:, support] @ values`. Over unit vectors `values`, its length "
        "runs from that matrix's smallest singular value to its largest.",
        {
            "The RIP compares squared lengths: square the singular values.": lambda phi, support: (
                np.abs(_singular_values(phi, support) - 1).max()
            ),
            "That covers stretching only. Φ can also shrink a vector.": lambda phi, support: (
                _singular_values(phi, support)[0] ** 2 - 1
            ),
            "That tests one column at a time. Their mixtures do worse.": lambda phi, support: (
                np.abs(np.sum(phi[:, support] ** 2, axis=0) - 1).max()
            ),
        },
    ),
    Exercise(
        hard_threshold_step,
        _search_in_progress,
        "The gradient of ½‖y − Φz‖² is −Φᵀ(y − Φz). After the step, `np.argsort` of the absolute "
        "values tells you which entries to zero.",
        {
            "Rank the entries by absolute value: large negative ones count.": _keeping_positive,
            "The step is right. Now zero all but the K largest entries.": (
                lambda phi, y, estimate, _: estimate + phi.T @ (y - phi @ estimate)
            ),
            "That goes uphill: check the sign of the gradient.": (
                lambda phi, y, estimate, sparsity: hard_threshold_step(
                    phi, 2 * phi @ estimate - y, estimate, sparsity
                )
            ),
        },
    ),
]
