"""What a code exercise consists of, and how an attempt is judged."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Function = Callable[..., Any]
NOT_TRIED = "Not attempted yet: write the function above, then run this cell again."


@dataclass(frozen=True)
class Exercise:
    """A function for the student to write.

    Attributes
    ----------
    solution : callable
        The model answer. Its name is the exercise's, and its source is shown on request.
    inputs : callable
        Takes a random generator and returns a tuple of arguments.
    hint : str
        A nudge, in Markdown.
    mistakes : dict of str to callable
        Typical wrong answers, each under the sentence that tells a student who gave it what is
        wrong.
    canonical : callable, optional
        Applied to both answers before they are compared, where several are right: to sort
        them, say, or to fix a sign.
    """

    solution: Function
    inputs: Callable[[np.random.Generator], tuple[Any, ...]]
    hint: str
    mistakes: Mapping[str, Function] = field(default_factory=dict)
    canonical: Function | None = None

    def fault(self, attempt: Function, generator: np.random.Generator, n_trials: int) -> str | None:
        """Try an attempt on fresh inputs; say what is wrong with it, or return None."""
        for _ in range(n_trials):
            arguments = self.inputs(generator)
            try:
                answer = attempt(*copy.deepcopy(arguments))
            except NotImplementedError:
                return NOT_TRIED
            except Exception as error:
                return f"On {_describe(arguments)} it raised {type(error).__name__}: {error}"
            if answer is None or answer is Ellipsis:
                return "It returned nothing. Is a `return` missing?"
            if difference := self._difference(answer, self.solution(*copy.deepcopy(arguments))):
                advice = self._diagnosis(answer, arguments)
                return f"On {_describe(arguments)}: {difference}. {advice}".strip()
        return None

    def _diagnosis(self, answer: Any, arguments: tuple[Any, ...]) -> str:
        for advice, mistake in self.mistakes.items():
            if not self._difference(answer, mistake(*copy.deepcopy(arguments))):
                return advice
        return ""

    def _difference(self, answer: Any, expected: Any) -> str | None:
        try:
            if self.canonical:
                answer, expected = self.canonical(answer), self.canonical(expected)
            return _difference(answer, expected)
        except (AttributeError, IndexError, TypeError, ValueError):
            return f"expected {_show(expected)}, got {_show(answer)}"


def _difference(answer: Any, expected: Any) -> str | None:
    if isinstance(expected, tuple):
        if len(answer) != len(expected):
            return f"expected {len(expected)} return values, got {len(answer)}"
        for number, pair in enumerate(zip(answer, expected, strict=True), start=1):
            if difference := _difference(*pair):
                return f"in return value {number}, {difference}"
        return None
    got, wanted = np.real_if_close(answer, tol=1e6) * 1.0, np.asarray(expected, dtype=float)
    if got.shape != wanted.shape:
        return f"expected shape {wanted.shape}, got shape {got.shape}"
    if np.allclose(got, wanted, rtol=1e-5, atol=1e-7 * np.abs(wanted).max(initial=1e-3)):
        return None
    if wanted.ndim == 0:
        return f"expected {wanted:.6g}, got {got:.6g}"
    worst = np.unravel_index(np.argmax(np.abs(got - wanted)), wanted.shape)
    return (
        f"at index {', '.join(map(str, worst))} expected {wanted[worst]:.6g}, got {got[worst]:.6g}"
    )


def _describe(arguments: tuple[Any, ...]) -> str:
    return f"the input ({', '.join(_show(argument) for argument in arguments)})"


def _show(value: Any) -> str:
    if isinstance(value, np.ndarray):
        small = value.size <= 12
        return str(value.round(2).tolist()) if small else f"array of shape {value.shape}"
    text = f"{value:.4g}" if isinstance(value, float) else repr(value)
    return text if len(text) <= 60 else type(value).__name__
