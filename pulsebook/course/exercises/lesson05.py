"""Exercises for lesson 5: the projection on a circle, and the move that re-centres a pulse."""

import numpy as np

import pulsebook as pb
from pulsebook._checks import Floats, Ints
from pulsebook.course._exercise import Exercise


def most_energy_on_circle(values: Floats, n_spikes: int, separation: int) -> float:
    """Return the most energy that S separated entries can keep, with wrap-around."""
    length = len(values) - separation + 1
    kept = []
    for start in range(separation):
        stretch = values[start : start + length]
        chosen = pb.support.best_support(stretch, n_spikes, separation, periodic=False)
        kept.append(np.sum(stretch[chosen] ** 2))
    return float(max(kept))


def slide_windows(positions: Ints, pulse: Floats, step: int, size: int) -> tuple[Ints, Floats]:
    """Move every window by `step` samples, and the pulse within it the other way."""
    padded = np.pad(pulse, abs(step))
    start = abs(step) + step
    return (positions + step) % size, padded[start : start + len(pulse)]


def _values(generator: np.random.Generator) -> tuple[Floats, int, int]:
    values = generator.standard_normal(generator.integers(12, 20))
    values[[0, -1]] *= 2  # so that the ends often compete
    return values, 3, int(generator.integers(2, 5))


def _on_line(values: Floats, n_spikes: int, separation: int) -> float:
    chosen = pb.support.best_support(values, n_spikes, separation, periodic=False)
    return float(np.sum(values[chosen] ** 2))


def _first_stretch(values: Floats, n_spikes: int, separation: int) -> float:
    return _on_line(values[: 1 - separation], n_spikes, separation)


def _windows(generator: np.random.Generator) -> tuple[Ints, Floats, int, int]:
    positions = np.array([0, 13, 26]) + generator.integers(0, 14)
    return positions, generator.standard_normal(6), int(generator.choice([-2, -1, 1, 2])), 40


EXERCISES = [
    Exercise(
        most_energy_on_circle,
        _values,
        "Count the empty samples before the first spike and after the last: together there are at "
        "least $\\Delta - 1$. So every support lies in a stretch of $N - \\Delta + 1$ samples, "
        "and in such a stretch the ends cannot clash. How many stretches are there?",
        {
            "That is the answer on a line: the first and last spikes may clash round the end.": (
                _on_line
            ),
            "One stretch is not enough: the best support may use the last samples.": (
                _first_stretch
            ),
            "Return the energy, the sum of the squares, not its root.": (
                lambda *given: np.sqrt(most_energy_on_circle(*given))
            ),
        },
    ),
    Exercise(
        slide_windows,
        _windows,
        "If a window starts one sample later, what was its second sample is now its first. What "
        "does the old estimate say about the sample that has just come into view?",
        {
            "The pulse must move against the windows, or the signal moves twice as far.": (
                lambda positions, pulse, step, size: (
                    (positions + step) % size,
                    slide_windows(positions, pulse, -step, size)[1],
                )
            ),
            "Do not roll the pulse: what leaves one end is lost, and zeros enter at the other.": (
                lambda positions, pulse, step, size: (
                    (positions + step) % size,
                    np.roll(pulse, -step),
                )
            ),
            "Positions wrap round: take them modulo the size.": (
                lambda positions, pulse, step, size: (
                    positions + step,
                    slide_windows(positions, pulse, step, size)[1],
                )
            ),
        },
    ),
]
