"""The methods of an experiment: any callable of (phi, y, model)."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from pulsebook.recovery import Result

Method: TypeAlias = Callable[..., Result | ArrayLike]


@dataclass(frozen=True)
class ToldPulse:
    """A method that is marked to receive the true pulse."""

    method: Method

    def __call__(self, *args: Any, **options: Any) -> Result | ArrayLike:
        return self.method(*args, **options)


def told_pulse(method: Method) -> Method:
    """Mark a method as an oracle: each trial also passes it the true pulse, as ``pulse=``.

    No method without this mark is given anything of the truth, whatever its arguments.

    Examples
    --------
    >>> import pulsebook as pb
    >>> methods = {"oracle": told_pulse(pb.recovery.oracle)}
    """
    if not callable(method):
        raise ValueError(f"method must be a function, got {type(method).__name__}")
    return method if isinstance(method, ToldPulse) else ToldPulse(method)


def options_for(method: Method, background: bool, rng: Any, pulse: Any) -> dict[str, Any]:
    """The keywords that a method is called with."""
    signature = _signature(method)
    parameters = signature.parameters if signature else {}
    options = {"rng": rng} if "rng" in parameters else {}
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    if background and ("background" in parameters or takes_any):
        options["background"] = True
    if isinstance(method, ToldPulse):
        options["pulse"] = pulse
    return options


def checked_methods(methods: Any, background: bool) -> dict[str, Method]:
    """Refuse at the outset what would fail in every trial."""
    if not isinstance(methods, Mapping) or not methods:
        raise ValueError(
            "methods must be a dict of at least one name and function, such as "
            f"{{'recover': pb.recover}}, got {type(methods).__name__}"
        )
    for name, method in methods.items():
        if not isinstance(name, str) or not callable(method):
            raise ValueError(
                f"methods must map names to functions, got {name!r}: {type(method).__name__}"
            )
        options = options_for(method, background, None, None)
        if error := call_error(method, "phi", "y", "model", **options):
            raise ValueError(
                f"method {name!r} cannot be called with (phi, y, model): {error}; fix its options "
                "with functools.partial, or use told_pulse(method) if it takes the true pulse"
            )
    return dict(methods)


def call_error(function: Any, /, *args: Any, **options: Any) -> str:
    """Say why `function` cannot take these arguments, or return "" if it can."""
    if not callable(function):
        return f"got {type(function).__name__}"
    try:
        if signature := _signature(function):
            signature.bind(*args, **options)
    except TypeError as error:
        return str(error)
    return ""


def _signature(method: Method) -> inspect.Signature | None:
    try:
        return inspect.signature(method.method if isinstance(method, ToldPulse) else method)
    except (TypeError, ValueError):  # compiled functions need not have one
        return None
