"""Short digests of methods and signals, by which a store notices that they have changed."""

import dis
import hashlib
from dataclasses import fields, is_dataclass
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from pulsebook.model import PulseModel
from pulsebook.stream import PulseStream

# What a function may read from outside itself that counts as a setting. Lists and dicts are
# left out: they are as likely to be logs or caches, which change as the function runs.
_SETTINGS = (int, float, str, tuple, np.generic, np.ndarray, PulseModel, PulseStream, partial)


def fingerprint(value: Any) -> str:
    """Return twelve hex digits that depend on no memory address or file name."""
    return hashlib.sha256(repr(_essence(value, ())).encode()).hexdigest()[:12]


def _essence(value: Any, parents: tuple[int, ...]) -> Any:
    """Reduce a value to nested lists of plain values."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, int | float | complex | str | bytes):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        samples = np.asarray(value).astype("<f8")
        samples[np.isnan(samples)] = np.nan  # there are many bit patterns for NaN
        return [value.shape, hashlib.sha256(samples.tobytes()).hexdigest()]
    if id(value) in parents:
        return "itself"
    return [_essence(part, (*parents, id(value))) for part in _parts(value)]


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, type):
        return [value.__name__]
    if is_dataclass(value):
        return [type(value), *(getattr(value, field.name) for field in fields(value))]
    state = getattr(value, "__dict__", {})
    call = type(value).__call__ if callable(value) else None
    settings = {name: part for name, part in state.items() if isinstance(part, _SETTINGS)}
    return [getattr(value, "__name__", type(value)), call, settings]


def _function_parts(function: FunctionType) -> list[Any]:
    if function.__qualname__.isidentifier() and str(function.__module__).startswith("pulsebook."):
        return [function.__name__]  # ours, so a store outlives a new Python or a moved file
    code = function.__code__
    outside = [function.__globals__.get(name) for name in _names(code)]
    for cell in function.__closure__ or ():
        try:
            outside.append(cell.cell_contents)
        except ValueError:  # a variable that has no value yet
            continue
    used: list[Any] = []
    for part in outside:
        if isinstance(part, FunctionType):  # follow the user's helpers, but not into libraries
            used.append(part if part.__module__ == function.__module__ else part.__name__)
        elif isinstance(part, _SETTINGS):
            used.append(part)
    return [code, function.__defaults__, function.__kwdefaults__, used]


def _names(code: CodeType) -> list[str]:
    """The global names that code may read, those in its comprehensions included."""
    inner = [part for part in code.co_consts if isinstance(part, CodeType)]
    names = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    return names + [name for part in inner for name in _names(part)]
