"""Give the kinds that each tile has found the same numbers in all tiles."""

import numpy as np
from scipy import optimize, signal

from pulsebook._common.checks import Floats, Ints
from pulsebook.recovery import Result

# Pulses of two tiles are of one kind if they correlate at least this well.
_ALIKE = 0.8


def common_kinds(results: list[Result], common: Floats) -> tuple[list[Ints], tuple[Floats, ...]]:
    """For each result, the number in the whole of each of its kinds; and the further pulses.

    Kind 0 is the `common` pulse. Each other pulse is that of the tile which shows it best.
    """
    pulses, strengths, numbers = [common], [np.inf], []
    for result in results:
        own = np.zeros(len(result.pulses), np.intp)
        if len(own) > 1 or len(pulses) > 1:
            own = _matched(result.pulses, pulses)
        for kind, pulse in enumerate(result.further_pulses, 1):
            assert result.snr is not None
            strength = float(np.linalg.norm(result.snr[result.kinds == kind]))
            if own[kind] < 0:
                own[kind] = len(pulses)
                pulses.append(pulse)
                strengths.append(strength)
            elif strength > strengths[own[kind]]:
                pulses[own[kind]], strengths[own[kind]] = pulse, strength
        numbers.append(own.clip(0))  # a tile's first pulse began as the common one
    return numbers, tuple(pulses[1:])


def further_kinds(results: list[Result]) -> tuple[Floats, ...]:
    """The further pulses of the result whose sources of further kinds are clearest."""
    return max(results, key=_strength).further_pulses if results else ()


def _strength(result: Result) -> float:
    assert result.snr is not None
    return float(np.linalg.norm(result.snr[result.kinds != 0]))


def _matched(own: tuple[Floats, ...], known: list[Floats]) -> Ints:
    """For each pulse, the index of the known one that it is, or −1. No two get the same."""
    likeness = np.array([[_likeness(pulse, other) for other in known] for pulse in own])
    rows, columns = optimize.linear_sum_assignment(-likeness)
    matched = np.full(len(own), -1)
    matched[rows] = np.where(likeness[rows, columns] > _ALIKE, columns, -1)
    return matched


def _likeness(first: Floats, second: Floats) -> float:
    """The correlation of two pulses of unit norm, at the best lag."""
    return float(np.abs(signal.correlate(first, second)).max())
