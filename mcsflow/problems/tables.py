"""A value against time, from a table as people and spreadsheets save it."""

import codecs
import csv
import re
from dataclasses import dataclass, field

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.common.files import FilePath, as_path

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d+)?|\d+\.|[.,]\d+)([eEdD][-+]?\d+)?", re.ASCII)
_COMMENT = re.compile(r"(^|\s)#(?!N/A|NV\b|[A-Z/0]+[!?]).*|^\s*(%|//).*")  # but not #VALUE!
_SEPARATORS = (";", "\t", "|", ",", " ")
_FORM = "each row needs a time and a value, as in '0.25, 1.5' or '0,25; 1,5'"


@dataclass(frozen=True, eq=False)
class Table:
    """A function of time that is linear between its rows, and repeats if it ends as it began."""

    name: str
    times: np.ndarray = field(repr=False)
    values: np.ndarray = field(repr=False)

    def __call__(self, time: float) -> float:
        first = self.times[0]
        span = self.times[-1] - self.times[0]
        if abs(time - first - span / 2) > span * (0.5 + 1e-9):
            if abs(self.values[-1] - self.values[0]) > 0.01 * np.ptp(self.values):
                raise InputError(
                    f"The table {self.name} runs from {first:g} to {first + span:g}, and has no "
                    f"value for the time {time:g}: extend it, or end it with its first value, "
                    f"{self.values[0]:g}, to make it repeat."
                )
            time = first + (time - first) % span
        return float(np.interp(time, self.times, self.values))


def load_table(path: FilePath) -> Table:
    """The function of time in a text file of two columns, for the rate of `Inflow`.

    It is linear between the rows, and repeats if it ends at its first value, to 1% of its range.
    Headings and comments are passed over, and the separator and the decimal mark are recognised.
    """
    source = as_path(path)
    try:
        lines = _lines(source.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from error
    except UnicodeError as error:
        raise InputError(f"{source} is no table of text: save it as CSV.") from error
    rows = max((_rows(lines, separator) for separator in _SEPARATORS), key=_soundness)
    for line, cells in rows.items():
        if not _is_sound(cells):
            cure = " If it is a heading, put # before it." if line == min(rows) else ""
            raise InputError(f"Line {line} of {source} is {lines[line][:60]!r}: {_FORM}.{cure}")
    marks = {mark: n for n, cells in rows.items() for mark in ",." if mark in "".join(cells)}
    if len(marks) > 1:
        raise InputError(
            f"{source} has a decimal comma in line {marks[',']} and a point in line {marks['.']}: "
            "use one of them, and no mark between thousands."
        )
    numbers = {
        n: [float(c.lower().translate(str.maketrans(",d", ".e"))) for c in rows[n]] for n in rows
    }
    places = list(numbers)
    table = np.reshape(list(numbers.values()), (-1, 2))
    if len(table) > 2 and table[0, 0] == len(table) - 1 and table[0, 0] > table[1, 0]:
        places = places[1:]
        table = table[1:]  # SimVascular's count of the rows
    if len(table) < 2 or not np.isfinite(table).all():
        raise InputError(f"{source} needs two rows or more, of finite numbers: {_FORM}.")
    for i in np.flatnonzero(np.diff(table[:, 0]) <= 0)[:1]:
        raise InputError(
            f"The times in {source} do not rise: line {places[i + 1]} has {table[i + 1, 0]:g} "
            f"after {table[i, 0]:g}. Sort the rows, and give each time once."
        )
    return Table(str(source), *table.T)


def _lines(raw: bytes) -> dict[int, str]:
    """By their numbers, without comments. Only headings need a code page, so none is guessed."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(encoding) if encoding else raw.decode("utf-8-sig", "replace")
    if "\0" in text:
        raise UnicodeError
    text = text.translate({0x2212: "-", 0xA0: " ", 0xFEFF: "", 0x1A: ""})
    lines = (_COMMENT.sub("", line).strip() for line in text.splitlines())
    return {number: line for number, line in enumerate(lines, 1) if line}


def _rows(lines: dict[int, str], separator: str) -> dict[int, list[str]]:
    """The cells of the lines from the first that begins like a number, without empty columns.

    The line just before that is no heading if it has a value: it is a row with a damaged time.
    """
    rows: dict[int, list[str]] = {}
    damaged: dict[int, list[str]] = {}
    for number, line in lines.items():
        text = " ".join(line.split()) if separator == " " else line
        cells = next(csv.reader([text[:10_000]], delimiter=separator, skipinitialspace=True))
        cells = [cell.strip() for cell in cells]
        filled = [cell for cell in cells if cell]
        if filled and (rows or re.match(r"[-+]?[.,]?\d", filled[0])):
            rows[number] = cells
        elif filled:
            damaged = {number: cells} if len(filled) == 2 and _NUMBER.fullmatch(filled[1]) else {}
    rows = damaged | rows
    used = sorted({i for cells in rows.values() for i, cell in enumerate(cells) if cell})
    return {number: [cells[i] for i in used if i < len(cells)] for number, cells in rows.items()}


def _is_sound(cells: list[str]) -> bool:
    return len(cells) == 2 and all(map(_NUMBER.fullmatch, cells))


def _soundness(rows: dict[int, list[str]]) -> tuple[int, int]:
    return sum(map(_is_sound, rows.values())), len(rows)
