"""Reading numbers, vectors, levels and PETSc options from the words of a command line."""

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

# PETSc reads these once, at its start. All others are options of the solver.
_PROCESS_OPTION = re.compile(
    r"-(log|options|malloc|memory|on_error|fp_trap|info|citations|objects|\w+_debugger)(_\w+)?"
)
_PETSC_OPTION = re.compile(r"-[A-Za-z]\w+")
_NEGATIVE = re.compile(r"-\.?\d[\d.,eE+\- ]*")


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ArgumentTypeError(f"{text.strip()!r} is not a finite number")
    return value


def vector(text: str) -> tuple[float, ...]:
    parts = text.strip("()[] ").replace(",", " ").split()
    if len(parts) != 3:
        raise ArgumentTypeError(f"{text.strip()!r} is not a vector: write it as in 0,0,-9.81")
    return tuple(map(number, parts))


def direction(text: str) -> str | tuple[float, ...]:
    """Read an axis or a vector."""
    return text if text in ("x", "y", "z") else vector(text)


def positive(text: str) -> float:
    if (value := number(text)) <= 0:
        raise ArgumentTypeError(f"{text.strip()!r} is not positive")
    return value


def count(text: str) -> int:
    if not (text.strip().isdecimal() and int(text)):
        raise ArgumentTypeError(f"{text.strip()!r} is not a whole number of 1 or more")
    return int(text)


def choice(*words: str) -> Callable[[str], str]:
    """Make a reader of one of these words."""

    def read(text: str) -> str:
        if text not in words:
            raise ArgumentTypeError(f"{text.strip()!r} is none of {', '.join(words)}")
        return text

    return read


def numbers(least: int, most: int, example: str) -> Callable[[str], tuple[float, ...]]:
    """Make a reader of `least` to `most` numbers that are joined by commas."""

    def read(text: str) -> tuple[float, ...]:
        parts = text.split(",")
        if not least <= len(parts) <= most:
            wanted = f"{least} to {most}" if least < most else least
            raise ArgumentTypeError(f"{text.strip()!r} needs {wanted} numbers, as in {example}")
        return tuple(map(number, parts))

    return read


def rate(text: str) -> float | Path:
    """Read a flow rate, which is a number or the path of a table."""
    if re.fullmatch(r"[-+\d.,eE\s]*|\W*(nan|inf|infinity)", text, re.IGNORECASE):
        return number(text)
    return Path(text)


def columns(text: str) -> tuple[int | str, ...]:
    """Read the two columns of a table, each a heading or a position."""
    parts = [part.strip() for part in text.split(",")]
    if len(parts) != 2 or not all(parts):
        raise ArgumentTypeError(f"{text.strip()!r} needs two columns, as in time,flow or 0,2")
    return tuple(int(part) if part.isdecimal() else part for part in parts)


def assignment(read: Callable[[str], Any], example: str) -> Callable[[str], tuple[str, Any]]:
    """Make a reader of KEY=VALUE. The key may hold equals signs of its own."""

    def split(text: str) -> tuple[str, Any]:
        key, _, value = text.rpartition("=")
        if not key:
            raise ArgumentTypeError(f"{text.strip()!r} needs a name and a value, as in {example}")
        return key, read(value)

    return split


def bare(text: str) -> tuple[str, None]:
    """Read a boundary whose condition has no value."""
    return text, None


def traction(text: str) -> tuple[str, Any]:
    return assignment(vector, "outlet=0,0,1")(text) if "=" in text else bare(text)


def keyed(read: Callable[[str], Any], example: str) -> Callable[[str], tuple[str | None, Any]]:
    """Make a reader of VALUE or KEY=VALUE."""
    return lambda text: assignment(read, example)(text) if "=" in text else (None, read(text))


def by_volume(read: Callable[[str], Any] = number) -> Callable[[str], tuple[str | None, Any]]:
    """Make a reader of VALUE or VOLUME=VALUE."""
    return keyed(read, "oil=0.1")


def levels(text: str) -> list[int]:
    """Read mesh levels such as "2", "0-3" or "0,2-3", and list them in ascending order."""
    found: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"([0-5])(?:-([0-5]))?", part.strip())
        if not match or match[1] > (last := match[2] or match[1]):
            raise ArgumentTypeError(
                f"{text.strip()!r} names no levels from 0 to 5: write them as in 2, 0-3 or 0,2"
            )
        found.update(range(int(match[1]), int(last) + 1))
    return sorted(found)


def split_petsc(argv: Sequence[str]) -> tuple[list[str], list[str], dict[str, str | None]]:
    """Split a command line into words for argparse, words for PETSc's start, and solver options.

    A PETSc option is one dash and a word. The next word is its value, unless it is an option.
    """
    ours: list[str] = []
    process: list[str] = []
    solver: dict[str, str | None] = {}
    words = list(argv)
    while words:
        word = words.pop(0)
        if not _PETSC_OPTION.fullmatch(word):
            # The space keeps argparse from taking -1e-3 or -1,0,0 for an option.
            ours.append(f" {word}" if _NEGATIVE.fullmatch(word) else word)
            continue
        has_value = words and (not words[0].startswith("-") or _NEGATIVE.fullmatch(words[0]))
        value = words.pop(0) if has_value else None
        if _PROCESS_OPTION.fullmatch(word):
            process += [word] if value is None else [word, value]
        else:
            solver[word[1:].removeprefix("mcsflow_")] = value
    return ours, process, solver
