"""Sweeps on disk: lines of JSON that are only ever appended. docs/experiments.md has the format."""

import json
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from pulsebook._checks import number_between, whole_number
from pulsebook.experiments._case import Case
from pulsebook.experiments._fingerprint import fingerprint
from pulsebook.experiments._methods import Method
from pulsebook.experiments._results import Sweep, collect
from pulsebook.experiments._trial import Outcome, Outcomes, Sensing, Trial
from pulsebook.model import PulseModel

FilePath: TypeAlias = str | os.PathLike[str]

_FORMAT, _VERSION = "pulsebook sweep", 1
_WAY_OUT = "use the settings that it was made with, or another file"


@dataclass
class _Contents:
    header: dict[str, Any] = field(default_factory=dict)
    cases: list[tuple[str, PulseModel]] = field(default_factory=list)
    methods: dict[str, str] = field(default_factory=dict)  # name: fingerprint
    outcomes: Outcomes = field(default_factory=dict)
    n_bytes: int = 0  # up to the end of the last whole entry


def load(path: FilePath, *, threshold: float | None = None) -> Sweep:
    """Read every trial in the `store` of a sweep, finished or not. The methods are not needed.

    Parameters
    ----------
    path : str or path
        The file. It is not changed, and nothing in it is executed.
    threshold : float, optional
        The NMSE below which a trial succeeds; by default, that of the sweep that made the file.
    """
    stored = _parse(_as_path("path", path).read_bytes(), path)
    limit = stored.header["threshold"] if threshold is None else threshold
    limit = number_between("threshold", limit, 0)
    methods = list(stored.methods)
    return collect(stored.outcomes, methods, stored.cases, limit, stored.header["seed"])


def resume(
    store: FilePath,
    methods: dict[str, Method],
    cases: list[Case],
    sensing: Sensing,
    seed: int,
    threshold: float,
) -> Outcomes:
    """Make `store` ready for `append`, and return what it holds already."""
    path = _as_path("store", store)
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "seed": seed,
        "threshold": threshold,
        "sensing": fingerprint(sensing),
        "cases": [_case_entry(case) for case in cases],
    }
    first_line = _line(header)
    data = path.read_bytes() if path.exists() else b""
    if first_line.startswith(data):  # a new file, or one cut off in its first line
        data = first_line
        path.write_bytes(data)
    stored = _parse(data, path)
    digests = {name: fingerprint(method) for name, method in methods.items()}
    _check_settings(stored, json.loads(first_line), digests, path)

    # Nothing has been refused, so the file may now be changed.
    if stored.n_bytes < len(data):
        os.truncate(path, stored.n_bytes)
    new = [name for name in digests if name not in stored.methods]
    ending = b"" if data[: stored.n_bytes].endswith(b"\n") else b"\n"
    _write(path, ending + b"".join(_line({"method": name, "code": digests[name]}) for name in new))
    return stored.outcomes


def append(store: FilePath, outcomes: Outcomes) -> None:
    """Add outcomes to the file at once, so that they outlive this process."""
    rows = [
        [name, *trial, *(outcome if outcome.message else outcome[:-1])]
        for (name, trial), outcome in outcomes.items()
    ]
    _write(_as_path("store", store), b"".join(map(_line, rows)))


def _check_settings(
    stored: _Contents, header: dict[str, Any], digests: dict[str, str], path: Path
) -> None:
    made = f"store {path} was made with"
    if stored.header["seed"] != header["seed"]:
        raise ValueError(f"{made} rng={stored.header['seed']}, not {header['seed']}; {_WAY_OUT}")
    if stored.header["sensing"] != header["sensing"]:
        raise ValueError(f"{made} another sensing function; {_WAY_OUT}")
    old, new = (
        [case | {"name": ""} for case in source["cases"]] for source in (stored.header, header)
    )
    if old != new:
        names = [name for name, _ in stored.cases]
        raise ValueError(f"{made} other models or signals, {names}; {_WAY_OUT}")
    for name, digest in digests.items():
        if stored.methods.get(name, digest) != digest:
            raise ValueError(
                f"{made} other code or options for method {name!r}; "
                "give the changed method a new name, or use another file"
            )


def _case_entry(case: Case) -> dict[str, Any]:
    signals = fingerprint([case.signal, case.pulse, case.snr_db, case.background, case.mask])
    return {"name": case.name, "model": asdict(case.model), "signals": signals}


def _parse(data: bytes, path: FilePath) -> _Contents:
    lines = data.splitlines(keepends=True) or [b""]
    stored = _Contents(_header(lines[0], path))
    for number, line in enumerate(lines, start=1):
        try:
            if number == 1:
                _read_settings(stored)
            elif line.strip():
                _read_entry(stored, json.loads(line))
        except (ValueError, TypeError, KeyError):
            if 1 < number == len(lines) and not line.endswith(b"\n"):
                break  # the writer was stopped in the middle of its last line
            raise OSError(f"line {number} of {path} is damaged; mend or delete that line") from None
        stored.n_bytes += len(line)
    return stored


def _header(line: bytes, path: FilePath) -> dict[str, Any]:
    try:
        header = json.loads(line)
    except ValueError:
        header = None
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise OSError(f"{path} is not a stored sweep; name a file made by sweep(..., store=path)")
    if header.get("version") != _VERSION:
        raise OSError(
            f"{path} has format version {header.get('version')!r}, but this pulsebook reads "
            f"version {_VERSION}; upgrade pulsebook"
        )
    return header


def _read_settings(stored: _Contents) -> None:
    header = stored.header
    whole_number("seed", header["seed"], 0)
    number_between("threshold", header["threshold"], 0)
    header["sensing"] = str(header["sensing"])
    stored.cases = [(str(case["name"]), PulseModel(**case["model"])) for case in header["cases"]]


def _read_entry(stored: _Contents, entry: Any) -> None:
    if isinstance(entry, dict):
        stored.methods[entry["method"]] = entry["code"]
        return
    name, case, measurements, number, error, predicted, seconds, *message = entry
    if name not in stored.methods or whole_number("case", case, 0) >= len(stored.cases):
        raise KeyError(name, case)
    trial = Trial(case, whole_number("M", measurements), whole_number("trial", number, 0))
    error, predicted = (None if value is None else float(value) for value in (error, predicted))
    stored.outcomes[name, trial] = Outcome(error, predicted, float(seconds), *map(str, message))


def _as_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"{name} must be the path of a file, got {path!r}")
    return Path(path).expanduser()


def _line(entry: Any) -> bytes:
    text = json.dumps(entry, separators=(",", ":"), ensure_ascii=False)
    return f"{text}\n".encode(errors="replace")


def _write(path: Path, data: bytes) -> None:
    if data:
        with path.open("ab") as file:
            file.write(data)
