"""Reading two columns of numbers from a text file, as people and spreadsheets save it."""

import codecs
import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mcsflow.common.errors import InputError

Columns = tuple[int | str, int | str]
"""The columns of the time and the value, each by its heading or by its position from 0."""

# No run has time steps enough for a larger table, and reading it would take gigabytes.
MAX_BYTES = 2**26
MAX_LINES = 1_000_000
FORM = "each row needs a time and a value, as in '0.25, 1.5' or '0,25; 1,5'"

_MAX_LINE_LENGTH = 100_000  # The csv module fails on a cell of 2¹⁷ characters.
_SAMPLE_LINES = 1000  # So many at each end of a file decide its separator.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d+)?|\d+\.|[.,]\d+)([eEdD][-+]?\d+)?", re.ASCII)
_NUMBER_START = re.compile(r"[-+]?[.,]?\d")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_HUNDREDS = re.compile(r"[-+]?\d{3}")
_COMMENT = re.compile(r"(^|\s)#(?!N/A|NV\b|[A-Z/0]+[!?]).*|^\s*(%|//).*")  # but not #VALUE!
_SEPARATORS = (";", "\t", "|", ",", " ")
_TO_PYTHON = str.maketrans(",dD", ".ee")

_Rows = dict[int, list[str]]
"""The cells of each row, by the number of its line."""


@dataclass(frozen=True, eq=False)
class Pairs:
    """The (n, 2) `numbers` of a table, and the number of the line that each row stands on."""

    lines: list[int]
    numbers: np.ndarray


def read_pairs(path: Path, columns: Columns | None) -> Pairs:
    """Read the chosen columns of a table, or else the only two that it has."""
    lines = _read_lines(path)
    numbered = list(lines.items())
    sample = dict(numbered[:_SAMPLE_LINES] + numbered[-_SAMPLE_LINES:])
    separator = max(_SEPARATORS, key=lambda s: _soundness(_rows(sample, s, columns)))
    rows = _rows(lines, separator, columns)
    if columns and not rows:
        raise InputError(
            f"{path} has no numbers in the columns {columns[0]!r} and {columns[1]!r}: give their "
            f"headings, or their positions from 0. It starts with {_start(lines)}."
        )
    for line, cells in rows.items():
        if not _is_sound(cells):
            cure = _cure(cells, columns, is_first=line == min(rows))
            raise InputError(f"Line {line} of {path} is {lines[line].strip()[:60]!r}: {cure}")
    if rows and columns is None:
        _check_order(path, lines.get(min(rows) - 1, ""), separator)
    _check_decimal_marks(path, rows, separator)
    numbers = [float(cell.translate(_TO_PYTHON)) for cells in rows.values() for cell in cells]
    return Pairs(list(rows), np.reshape(numbers, (-1, 2)))


def _read_lines(path: Path) -> dict[int, str]:
    """Read the lines that are not blank. Only headings need a code page, so none is guessed."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if len(raw) > MAX_BYTES or max(raw.count(b"\n"), raw.count(b"\r")) > MAX_LINES:
        raise InputError(
            f"{path} is too large for a table, which may have {MAX_LINES:,} lines and "
            f"{MAX_BYTES // 2**20} MiB: check the path, or keep only the rows that the run needs."
        )
    encoding = next((name for m, name in _BYTE_ORDER_MARKS.items() if raw.startswith(m)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding) if encoding else raw.decode("utf-8-sig", "replace")
    except UnicodeError:
        text = None
    if text is None or "\0" in text:
        raise InputError(f"{path} is no table of text: save it as CSV.")
    text = text.translate({0x2212: "-", 0xA0: " ", 0xFEFF: "", 0x1A: ""})
    lines = enumerate(text.splitlines(), 1)
    return {number: line[:_MAX_LINE_LENGTH] for number, line in lines if line.strip()}


def _start(lines: dict[int, str]) -> str:
    return repr("\n".join(list(lines.values())[:2])[:200])


def _cells(line: str, separator: str) -> list[str]:
    text = " ".join(line.split()) if separator == " " else line
    cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _rows(lines: dict[int, str], separator: str, columns: Columns | None) -> _Rows:
    """Split the lines of data into cells. A sound row has two, the time and the value."""
    data = {number: _COMMENT.sub("", line) for number, line in lines.items()}
    if columns is None:
        rows = _below_headings({n: _cells(line.strip(), separator) for n, line in data.items()})
        used = sorted({i for cells in rows.values() for i, cell in enumerate(cells) if cell})
        return {n: [cells[i] for i in used if i < len(cells)] for n, cells in rows.items()}
    heading, places = _places(lines, separator, columns)
    if not places:
        return {}
    whole = {n: _cells(line, separator) for n, line in data.items() if n > heading}
    chosen = {n: [cells[i] for i in places if i < len(cells)] for n, cells in whole.items()}
    rows = _below_headings(chosen)
    # In a row with more or fewer cells than the first, the columns may have shifted.
    first = _heading(lines[heading], separator) if heading else whole.get(min(rows, default=0), [])
    return {n: cells if len(whole[n]) == len(first) else [] for n, cells in rows.items()}


def _heading(line: str, separator: str) -> list[str]:
    """Split a line into headings, which may stand in a comment and may be in any case."""
    return [cell.casefold() for cell in _cells(re.sub(r"^ *[#%/]+ *", "", line), separator)]


def _places(lines: dict[int, str], separator: str, columns: Columns) -> tuple[int, list[int]]:
    """Find the line with the headings, or 0 if none is asked for, and the columns' positions."""
    keys = [key.strip().casefold() if isinstance(key, str) else key for key in columns]
    names = {key for key in keys if isinstance(key, str)}
    for number, line in list(lines.items())[:_SAMPLE_LINES]:
        cells = _heading(line, separator)
        if all(cells.count(name) == 1 for name in names):
            places = [cells.index(key) if isinstance(key, str) else key for key in keys]
            return (number if names else 0), places
    return 0, []


def _below_headings(every: _Rows) -> _Rows:
    """Keep the rows that are not empty, from the first that begins like a number.

    The line just before that is no heading if it has a value: it is a row with a damaged time.
    """
    rows: _Rows = {}
    damaged: _Rows = {}
    for number, cells in every.items():
        filled = [cell for cell in cells if cell]
        if filled and (rows or _NUMBER_START.match(filled[0])):
            rows[number] = cells
        elif filled:
            damaged = {number: cells} if len(filled) == 2 and _NUMBER.fullmatch(filled[1]) else {}
    return damaged | rows


def _is_sound(cells: list[str]) -> bool:
    return len(cells) == 2 and all(map(_NUMBER.fullmatch, cells))


def _soundness(rows: _Rows) -> tuple[int, int, int]:
    """Rank a way to split a file: by its sound rows, then its numbers, then all its rows."""
    numbers = sum(all(map(_NUMBER.fullmatch, cells)) for cells in rows.values() if len(cells) > 1)
    return sum(map(_is_sound, rows.values())), numbers, len(rows)


def _cure(cells: list[str], columns: Columns | None, is_first: bool) -> str:
    if columns and not cells:
        return "give every row as many cells as the first, and no mark between thousands."
    if columns is None and len(cells) > 2:
        return f"{FORM}. Of more columns, choose two with columns=, or --table-columns."
    return f"{FORM}. If it is a heading, put # before it." if is_first else f"{FORM}."


def _check_order(path: Path, heading: str, separator: str) -> None:
    """Refuse a table whose headings say that the time is the second of its two columns."""
    is_time = [bool(re.match(r"(time|t)\b", cell)) for cell in _heading(heading, separator) if cell]
    if is_time == [False, True] and "time" in heading.casefold() and separator != " ":
        raise InputError(
            f"{path} has the headings {heading.strip()[:60]!r}, and the time must come first: swap "
            "the columns, or choose them with columns=, or --table-columns."
        )


def _check_decimal_marks(path: Path, rows: _Rows, separator: str) -> None:
    """Refuse mixed decimal marks, and a mark that may as well stand between thousands."""
    marks = {mark: n for n, cells in rows.items() for mark in ",." if mark in "".join(cells)}
    if len(marks) > 1:
        raise InputError(
            f"{path} has a decimal comma in line {marks[',']} and a point in line {marks['.']}: "
            "use one of them, and no mark between thousands."
        )
    for mark in marks:
        marked = [(n, i, c) for n, row in rows.items() for i, c in enumerate(row) if mark in c]
        if not all(_THOUSANDS.fullmatch(cell) for _, _, cell in marked):
            return
        line, column, cell = marked[0]
        # A point is a decimal one, except where semicolons or its neighbours suggest otherwise.
        has_hundreds = any(_HUNDREDS.fullmatch(cells[column]) for cells in rows.values())
        if mark == "," or separator == ";" or (has_hundreds and separator != ","):
            raise InputError(
                f"Line {line} of {path} has {cell!r}, and no other number tells whether {mark!r} "
                f"marks decimals or thousands: write it as {cell}0 or as {cell.replace(mark, '')}."
            )
