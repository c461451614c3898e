"""From the bytes of a text file to a table of cells: encoding, delimiter and header."""

import codecs
import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest

from ._trace import quoted

_SAMPLE = 2000  # lines that decide the layout
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOKALIKES = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\xa0": " ", "\u202f": " "}
    | dict.fromkeys("\ufeff\u200b\x1a")
    | {chr(code + 0xFEE0): chr(code) for code in range(33, 127)}  # full-width forms
)
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)
# How programs write a missing value. Spreadsheets start theirs with #, yet they are no comments.
_MISSING = re.compile(r"(?i:[-+]?(nan|inf)|n/?a|null|none)|[-?]|\"\"|#N/A|#NV|#[A-Z/0]+[!?]")
_STRAY_SAMPLE = re.compile(r"([a-z]+ ?|\W+)?[-+]?\d+[.,]\d+ ?\S*|[-+]?\d+\S*|\"\"")
_COMMENT = re.compile(r"(#|%|//)+\s*")


@dataclass
class Table:
    """The cells of a file. ``lines`` holds the line number, from 1, of each of the ``rows``."""

    names: list[str]
    rows: list[list[str]]
    lines: list[int]
    numeric: list[int]
    delimiter: str
    blank_lines: list[int]


def read_table(content: bytes, decimal: str | None, notes: list[str]) -> Table:
    """Split a file into a header and rows of cells."""
    text = _decode(content, notes).translate(_LOOKALIKES)
    lines = re.split(r"\r*\n|\r", text)
    if lines[0].startswith("ATF"):  # Axon text: two lines of counts come before the header
        lines[:2] = "", ""
    delimiter = _find_delimiter(lines[:_SAMPLE], decimal)
    comments = {n: line for n, line in enumerate(lines, 1) if _is_comment(line)}
    split = {n: _split(line, delimiter) for n, line in enumerate(lines, 1) if n not in comments}
    rows = {n: cells for n, cells in split.items() if cells}

    # Data rows have numbers where most rows have them, which tells them from titles.
    patterns = Counter(_pattern(cells) for cells in list(rows.values())[:_SAMPLE])
    usual = next((pattern for pattern, _ in patterns.most_common() if any(pattern)), None)
    if usual is None:
        raise ValueError(
            "The file has no column of plain numbers; write one sample a line, "
            "with any unit in the header."
        )
    first = _first_data_line(rows, usual)
    body = {n: cells for n, cells in rows.items() if n >= first}

    above = {n: cells for n, cells in rows.items() if n < first}
    remarks = {
        n: _split(_COMMENT.sub("", line.strip(), count=1), delimiter)
        for n, line in comments.items()
        if n < first
    }
    names = _find_names(above, len(usual)) or _find_names(remarks, len(usual))
    if delimiter == " " and len(names) != len(usual):
        names = []  # the words of a title
    if len(above) > bool(names):
        notes.append(f"The samples start on line {first}.")
    _check_widths(body, names or (above[max(above)] if above else []), len(usual), delimiter)

    width = max(len(usual), len(names))
    last = max(body)
    return Table(
        names=names + [""] * (width - len(names)),
        rows=[cells + [""] * (width - len(cells)) for cells in body.values()],
        lines=list(body),
        numeric=[index for index, is_number in enumerate(usual) if is_number],
        delimiter=delimiter,
        blank_lines=[n for n, cells in split.items() if not cells and first < n < last],
    )


def _decode(content: bytes, notes: list[str]) -> str:
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), ""
    )
    # Digits in UTF-16 have a zero in every other byte, so it shows without a mark too.
    start = content[:_SAMPLE]
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if not encoding and high_bytes.count(0) > 0.8 * len(high_bytes):
            encoding = name
    try:
        text = content.decode(encoding or "utf-8", errors="replace" if encoding else "strict")
    except UnicodeDecodeError:
        # Numbers are the same in every Windows code page; only names can come out wrong.
        text = content.decode("cp1252", errors="replace")
        notes.append("The file is not UTF-8, so its header was read as Windows-1252.")
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:_SAMPLE])) > 0.01 * len(text[:_SAMPLE]):
        raise OSError(
            "The file is in a binary format that the trace reader does not know; "
            "export one channel as CSV, NPY or WAV."
        )
    if not text.strip():
        raise ValueError("The file is empty; choose another file.")
    return text


def _is_comment(line: str) -> bool:
    line = line.strip()
    return bool(_COMMENT.match(line)) and not _MISSING.fullmatch(re.split(r"[\s,;|]", line)[0])


def _find_delimiter(lines: list[str], decimal: str | None) -> str:
    """Return the delimiter: " " stands for any run of white space, and "" for a single column."""
    lines = [line.strip() for line in lines if not _is_comment(line)]
    with_digits = [line for line in lines if re.search(r"\d", line)]
    # Lines without words are the safest guide, where there are any.
    data = [line for line in with_digits if not re.search(r"[^\W\deE]", line)] or with_digits

    def mostly(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in data) > len(data)

    for delimiter in "\t;|":
        if mostly(re.escape(delimiter)):
            return delimiter
    if mostly(r'",|,"'):
        return ","
    if mostly(r'^[-+\d.,eE"]*[\d."] +"?[-+.]?\d[-+\d.,eE" ]*$'):
        return " "
    if not mostly(r'^"?[-+]?\d+(,\d+)?([eE][-+]?\d+)?"?$') or not any("," in x for x in data):
        return "," if mostly(",") else " " if mostly(r"\S\s+\S") else ""
    if decimal is not None:
        return "" if decimal == "," else ","
    return "" if _comma_is_decimal(lines, data) else ","


def _comma_is_decimal(lines: list[str], data: list[str]) -> bool:
    """Tell whether lines such as "12,5" hold one number or two."""
    if any(re.search(r'^-0,|,0\d|"', line) for line in data):
        return True  # nobody writes an integer as -0 or 05, or two cells in one pair of quotes
    header = next((line for line in reversed(lines[: lines.index(data[0])]) if line), "")
    counter = [line.partition(",")[0] for line in data]
    if header.count(",") == 1 or counter in (
        [str(n) for n in range(first, first + len(data))] for first in (0, 1)
    ):
        return False
    if "," not in header and re.fullmatch(r"\S+|.*[(\[].*[)\]]", header):
        return True  # the name of a single column
    example = next(line for line in data if "," in line)
    raise ValueError(
        f"A line such as {quoted(example)} may be one number with a decimal comma or two columns; "
        "add a header, or pass decimal=',' for one number or decimal='.' for two."
    )


def _split(line: str, delimiter: str) -> list[str]:
    if line.strip() == '""':
        return ['""']  # an empty cell written out, unlike a blank line
    if delimiter == " ":
        # A unit in brackets stays with its name.
        cells = re.findall(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?', line.replace(", ", " "))
    elif delimiter and '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter) if delimiter else [line.strip().rstrip(",;")]
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _pattern(cells: list[str]) -> tuple[bool, ...]:
    return tuple(bool(_NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell)) for cell in cells)


def _first_data_line(rows: dict[int, list[str]], usual: tuple[bool, ...]) -> int:
    """Find where the samples start. A first row with a bad cell must not pass for a header."""
    before: list[int] = []
    for line, cells in rows.items():
        pattern = _pattern(cells)
        is_title = cells[0].isdigit() and len(cells) > len(usual)  # such as "5 cells of one rat"
        is_data = pattern[: len(usual)] == usual or all(pattern) or (pattern[0] and not is_title)
        if is_data and cells != ['""']:  # a spreadsheet writes that under a title too
            break
        before.append(line)
    while before and len(cells := rows[before[-1]]) == len(usual):
        has_header = len(before) > 1 and len(rows[before[-2]]) == len(usual)
        if len(usual) == 1:
            is_damaged = has_header and bool(_STRAY_SAMPLE.fullmatch(cells[0]))
        else:
            numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
            is_damaged = any(has_header or not cell.isdigit() for cell in numbers)
        if not is_damaged:
            break
        line = before.pop()
    return line


def _find_names(rows: dict[int, list[str]], width: int) -> list[str]:
    """Return the header just above the data, joined with a row of units if there is one."""
    candidates = [cells for cells in rows.values() if not re.fullmatch(r"[-=_]*", "".join(cells))]
    names = candidates[-1] if candidates else []
    if len(candidates) > 1 and len(candidates[-2]) >= len(names):
        units = [name.strip("()[]-") for name in names]
        known = all(re.fullmatch(r"([munpkµμ]?(s|sec|V|A))?", unit) for unit in units)
        if known or all(name[:1] in "([" for name in names):
            names = [
                f"{name} ({unit})" if unit and not name.endswith((")", "]")) else name
                for name, unit in zip_longest(candidates[-2], units, fillvalue="")
            ]
    return names if len(names) >= width else []


def _check_widths(
    body: dict[int, list[str]], header: list[str], width: int, delimiter: str
) -> None:
    """Refuse rows whose cells may have slid into the wrong column."""
    named = max(width, len(header))
    for line, cells in body.items():
        if len(cells) > named or (delimiter == " " and len(cells) != width):
            raise ValueError(
                f"Line {line} has {len(cells)} cells where most lines have {width}; "
                "correct or remove that line."
            )
    first, cells = next(iter(body.items()))
    if delimiter == "," and 1 < len(header) < width and not any("." in cell for cell in cells):
        raise ValueError(
            f"Line {first} has {width} cells under {len(header)} names, so commas may be both "
            "decimal marks and delimiters; save the file with semicolons, or name every column."
        )
