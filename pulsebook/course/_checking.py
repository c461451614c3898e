"""`check`, `hint` and `solution`: what a student calls beneath an exercise."""

import inspect
import pkgutil
from functools import cache
from importlib import import_module

import numpy as np
from IPython.display import Markdown

from pulsebook._checks import Seed
from pulsebook.course import exercises
from pulsebook.course._exercise import NOT_TRIED, Exercise, Function

_N_TRIALS = 20


def check(attempt: Function, *, rng: Seed = None) -> None:
    """Try your function on fresh random inputs, and print what is wrong with it, if anything.

    The function's name says which exercise it answers. A wrong answer never raises.
    """
    fault = _find(attempt).fault(attempt, np.random.default_rng(rng), _N_TRIALS)
    if fault is None:
        print(f"Correct on {_N_TRIALS} random inputs.")
    else:
        print(fault if fault == NOT_TRIED else f"Not yet. {fault}")


def hint(exercise: Function | str) -> Markdown:
    """Show a hint, given your function or its name."""
    return Markdown(_find(exercise).hint)  # type: ignore[no-untyped-call]


def solution(exercise: Function | str) -> Markdown:
    """Show the model answer, given your function or its name."""
    return Markdown(f"```python\n{solution_source(_find(exercise))}\n```")  # type: ignore[no-untyped-call]


def solution_source(exercise: Exercise) -> str:
    """The solution as a student would paste it: without the type annotations."""
    function = exercise.solution
    body = inspect.getsource(function).split(":\n", 1)[1]
    parameters = inspect.signature(function).parameters.values()
    plain = (str(parameter.replace(annotation=parameter.empty)) for parameter in parameters)
    return f"def {function.__name__}({', '.join(plain)}):\n{body}".rstrip()


@cache
def all_exercises() -> dict[str, Exercise]:
    """Every lesson's exercises, by name. Each module in `exercises` lists its own."""
    modules = (
        import_module(f"{exercises.__name__}.{module.name}")
        for module in pkgutil.iter_modules(exercises.__path__)
    )
    return {item.solution.__name__: item for module in modules for item in module.EXERCISES}


def _find(exercise: Function | str) -> Exercise:
    name = exercise if isinstance(exercise, str) else getattr(exercise, "__name__", repr(exercise))
    if name not in all_exercises():
        raise ValueError(
            f"there is no exercise called {name!r}; keep the function's name as the lesson gives "
            f"it, one of: {', '.join(sorted(all_exercises()))}"
        )
    return all_exercises()[name]
