"""What the columns of a text file mean: which is time, which the signal, and in what units."""

import re

import numpy as np
from numpy.typing import NDArray

from ._numbers import find_decimal, read_column
from ._table import Table, read_table
from ._trace import Trace, choose_channel, quoted

_SECONDS = {
    word: seconds
    for seconds, words in {
        1.0: "s sec secs second seconds",
        1e-3: "ms msec msecs millisecond milliseconds",
        1e-6: "us µs μs usec microsecond microseconds",
        1e-9: "ns",
        60.0: "min minutes",
    }.items()
    for word in words.split()
}
_TIME_NAME = re.compile(r"t|(.*[ _])?(times?|time ?stamps?|zeit|temps|tiempo|tempo)", re.IGNORECASE)
_INDEX_NAME = re.compile(
    r"(index|idx|samples?|frames?|row)([ _](no\.?|number|index))?", re.IGNORECASE
)
_BRACKETED_UNIT = re.compile(r"(.*?)[ _]*[(\[](?:in )?([^()\[\]]*)[)\]]")
_TRAILING_UNIT = re.compile(
    rf"(?:(.*?)(?: in |[ _/,.-]+))?([munpkµμ]?[VA]|[munµμ]v|(?i:{'|'.join(_SECONDS)}))"
)


def read_text(
    content: bytes, column: int | str | None, rate: float | None, decimal: str | None
) -> Trace:
    """Read one channel of delimited text, and its rate from the time column if there is one."""
    notes: list[str] = []
    table = read_table(content, decimal, notes)
    mark = decimal or find_decimal(table, notes)

    def numbers(index: int) -> NDArray[np.float64]:
        return read_column(table, index, mark, thousands=decimal is not None)

    labels = [_name_and_unit(name) for name in table.names]
    clock = next((index for index in table.numeric if _is_time(*labels[index])), None)
    counter = None
    if table.numeric == [clock] and len(labels) == 1 and not _climbs(numbers(0)):
        clock, labels = None, [("", None)]  # that was a title, such as "sampled every 0.25 ms"
    # A first column that climbs steadily is no signal, whatever it is called.
    could_count = len(table.numeric) > 1 and table.numeric[0] == 0 and labels[0][1] is None
    if could_count and clock != 0 and column not in (0, "0") and _climbs(first := numbers(0)):
        is_counter = _INDEX_NAME.fullmatch(labels[0][0]) or np.median(np.diff(first)) == 1
        clock, counter = (clock, 0) if is_counter or clock is not None else (0, None)

    signals = [index for index in table.numeric if index not in (clock, counter)]
    if not signals:
        raise ValueError(
            "The file has plain numbers only for time, as on line "
            f"{table.lines[0]}, {quoted(table.delimiter.join(table.rows[0]))}; "
            "add a signal column, with any unit in the header."
        )
    channels = {index: (table.names[index], labels[index][0]) for index in signals}
    chosen = choose_channel(column, channels, "signal columns")

    file_rate, start = None, 0.0
    if clock is not None:
        times = numbers(clock)
        step = _even_step(times, table.lines)
        if step and (seconds := _time_unit(labels[clock][1], step, rate, notes)):
            file_rate, start = float(f"{1 / (step * seconds):.12g}"), float(times[0] * seconds)
    elif counter is not None:
        _even_step(numbers(counter), table.lines)
    else:
        _check_blank_lines(table, notes)
    if clock is None and rate is None:
        _refuse_time_as_text(table, labels)
    return Trace(numbers(chosen), file_rate, labels[chosen][1], start, notes=tuple(notes))


def _refuse_time_as_text(table: Table, labels: list[tuple[str, str | None]]) -> None:
    for label, cell in zip(labels, table.rows[0], strict=True):
        if cell and _is_time(*label):
            raise ValueError(
                f"Line {table.lines[0]} has the time {quoted(cell)}, which is not a plain number; "
                "write times in s or ms, or give the rate to ignore them and any gaps."
            )


def _name_and_unit(label: str) -> tuple[str, str | None]:
    """Split a label such as "voltage (mV)", "time_ms" or "mV"."""
    label = "".join(char for char in label[:200] if char.isprintable())
    match = _BRACKETED_UNIT.fullmatch(label) or _TRAILING_UNIT.fullmatch(label)
    # "Channel A" is not in amperes, and "Vm (2)" not in twos.
    if match is None or match[2].isdigit() or (match[2] == "A" and label.endswith("A")):
        return label, None
    return match[1] or "", match[2].strip() or None


def _is_time(name: str, unit: str | None) -> bool:
    if unit in _SECONDS or (not name and (unit or "").lower() == "seconds"):
        return True  # case matters here: mS and nS are conductances
    return bool(_TIME_NAME.fullmatch(name)) and unit not in ("K", "°C")  # T for temperature


def _climbs(values: NDArray[np.float64]) -> bool:
    """Tell whether most steps are alike and upward; a gap must not hide a time column."""
    steps = np.diff(values)
    if not steps.size or (usual := np.median(steps)) <= 0:
        return False
    return bool(np.mean(np.abs(steps - usual) <= 0.6 * usual) > 0.7 and np.mean(steps > 0) > 0.9)


def _even_step(times: NDArray[np.float64], lines: list[int]) -> float | None:
    """Return the step of a column that must be evenly spaced, apart from rounding."""
    if len(times) < 2:
        return None
    steps = np.diff(times)
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    if (bad := np.flatnonzero((steps <= 0) | (np.abs(steps - usual) > 0.6 * abs(usual)))).size:
        before, after = times[bad[0] : bad[0] + 2]
        if after > before:
            problem = f"is a gap or an uneven step, as most are {usual:g}; fill it"
        else:
            problem = "does not advance; sort the rows, drop repeats, write more digits"
        raise ValueError(
            f"On line {lines[bad[0] + 1]}, the time goes from {before:.12g} to {after:.12g}, "
            f"which {problem} or cut the recording there."
        )
    # The whole span gives the step best, because each time is rounded.
    step = float(times[-1] - times[0]) / len(steps)
    drift = np.abs(times - times[0] - step * np.arange(len(times)))
    if drift.max() > step:
        raise ValueError(
            f"The sampling rate changes near line {lines[drift.argmax()]}; "
            "cut the recording there, or resample it evenly."
        )
    return step


def _time_unit(unit: str | None, step: float, rate: float | None, notes: list[str]) -> float | None:
    """Return the seconds in one unit of the time column, or None if ``rate`` makes it moot."""
    if unit is not None and unit.lower() in _SECONDS:
        return _SECONDS[unit.lower()]
    if rate is not None:
        return next((s for s in (1.0, 1e-3, 1e-6) if np.isclose(step * s * rate, 1, 1e-3)), None)
    if unit is None and step < 0.002:
        notes.append(
            f"The time column names no unit; took seconds, as ms would mean {1e-3 / step:g} MHz."
        )
        return 1.0
    problem = "names no unit" if unit is None else f"has the unknown unit {quoted(unit)}"
    raise ValueError(
        f"The time column {problem}, so its step of {step:g} means {1 / step:g} Hz in seconds or "
        f"{1000 / step:g} Hz in ms; give the rate, or head the column 'time (s)' or 'time (ms)'."
    )


def _check_blank_lines(table: Table, notes: list[str]) -> None:
    """Without times, only the layout can tell a blank line from a missing sample."""
    if not table.blank_lines or len(set(np.diff(table.lines))) == 1:
        return
    line = table.blank_lines[0]
    if len(table.names) == 1:
        raise ValueError(
            f"Line {line} is blank, which in a single column may be a missing sample; "
            "remove the line or fill in the value."
        )
    notes.append(f"Skipped blank lines between samples, first line {line}.")
