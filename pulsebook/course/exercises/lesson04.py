"""Lesson 4: Algorithm 1 for a single pulse."""

import numpy as np

import pulsebook as pb
from pulsebook._checks import Floats
from pulsebook.course._exercise import Exercise


def locate_one_pulse(phi: Floats, y: Floats, pulse_size: int) -> int:
    size, residuals = phi.shape[1], []
    for position in range(size):
        columns = phi[:, (position + np.arange(pulse_size)) % size]
        residuals.append(np.linalg.norm(y - columns @ np.linalg.lstsq(columns, y)[0]))
    return int(np.argmin(residuals))


def _one_noisy_pulse(generator: np.random.Generator) -> tuple[Floats, Floats, int]:
    size, pulse_size = 16, int(generator.integers(3, 6))
    # Half of the pulses start at the very end, so that forgetting to wrap cannot pass.
    position = size - 1 if generator.random() < 0.5 else int(generator.integers(size))
    signal = pb.PulseStream(size, [position], [1], generator.standard_normal(pulse_size)).signal
    phi = pb.sensing.gaussian(9, size, rng=generator)
    return phi, pb.add_noise(phi @ signal, 40, rng=generator), pulse_size


def _without_wrapping(phi: Floats, y: Floats, pulse_size: int) -> int:
    windows = (phi[:, start : start + pulse_size] for start in range(phi.shape[1] - pulse_size + 1))
    return int(np.argmin([np.linalg.lstsq(columns, y)[1][0] for columns in windows]))


def _by_the_proxy(phi: Floats, y: Floats, pulse_size: int) -> int:
    return int(np.argmax(sum(np.roll((phi.T @ y) ** 2, -lag) for lag in range(pulse_size))))


EXERCISES = [
    Exercise(
        locate_one_pulse,
        _one_noisy_pulse,
        "With one spike, the amplitude can be absorbed into the pulse. So each position needs "
        "just one least-squares fit, on F columns of Φ. Compare the residuals.",
        {
            "Try all N positions: a window may wrap round the end.": _without_wrapping,
            "The proxy Φᵀy only suggests a window. Compare least-squares residuals.": _by_the_proxy,
            "Return the window's first sample, not its middle.": lambda phi, y, pulse_size: (
                locate_one_pulse(phi, y, pulse_size) + pulse_size // 2
            ),
        },
    ),
]
