"""From cells to numbers: the decimal mark, and the line of a cell that is no number."""

import math
import re
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from ._table import Table
from ._trace import quoted

_OTHER_MARK = {".": ",", ",": "."}
# Digits in groups of three, such as 1,234 or 12.345.678
_GROUPS = {mark: rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+" for mark in ".,"}


def find_decimal(table: Table, notes: list[str]) -> str:
    """Return the decimal mark that the table's numbers use."""
    columns = [[row[index] for row in table.rows] for index in table.numeric]
    marked = [cell for column in columns for cell in column if "," in cell or "." in cell]
    if table.delimiter != ";" and not any("," in cell for cell in marked):
        return "."
    # The last mark in a number is its decimal mark, unless it could be separating thousands.
    grouped = re.compile("|".join(_GROUPS.values()))
    votes = Counter(max(".,", key=cell.rfind) for cell in marked if not grouped.fullmatch(cell))
    if votes or not marked:
        return max(".,", key=lambda mark: votes[mark])

    mark = max(".,", key=marked[0].rfind)
    # Thousands would leave smaller numbers without a mark.
    if all({cell.count(mark) for cell in column if cell} in ({0}, {1}) for column in columns):
        notes.append(f"Read the '{mark}' in {quoted(marked[0])} as a decimal mark, not thousands.")
        return mark
    line = next(n for n, row in zip(table.lines, table.rows, strict=True) if marked[0] in row)
    raise ValueError(
        f"Line {line} has {quoted(marked[0])}, where '{mark}' may mark decimals or thousands; "
        "name the decimal mark with decimal=',' or decimal='.'."
    )


def read_column(table: Table, index: int, decimal: str, *, thousands: bool) -> NDArray[np.float64]:
    """Convert a column. Without ``thousands``, 1,234 is a bad cell in a file of 1.5s."""
    other = _OTHER_MARK[decimal]
    plain = re.compile(rf"[-+]?(\d+(\{decimal}\d*)?|\{decimal}\d+)([eE][-+]?\d+)?")
    grouped = re.compile(_GROUPS[other] + rf"(\{decimal}\d+)" + ("?" if thousands else ""))
    values = np.empty(len(table.rows))
    for position, (line, row) in enumerate(zip(table.lines, table.rows, strict=True)):
        cell = row[index]
        is_number = plain.fullmatch(cell) or grouped.fullmatch(cell)
        value = float(cell.replace(other, "").replace(decimal, ".")) if is_number else math.nan
        if not math.isfinite(value):
            found = quoted(cell) if cell else "an empty cell"
            hint = f" with the decimal mark '{decimal}'" if other in cell else ""
            raise ValueError(
                f"Line {line} has {found} in column {index}, where a finite number{hint} should "
                "be; correct it, or cut the recording there."
            )
        values[position] = value
    return values
