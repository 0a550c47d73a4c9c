"""An Abaqus input file as a list of cards, with all the files that it includes."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.formats.source import (
    check_expansion,
    damaged,
    decode,
    parse_numbers,
    plain_text,
    read_bytes,
)

_CARD = re.compile(rb"\n[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[ \t]*\w+[ \t]*=))*[^\n]*)")
_READS_INPUT = ("include", "node", "element", "nset", "elset", "surface")


@dataclass(frozen=True)
class Card:
    """A keyword line and the data lines under it."""

    keyword: str
    options: dict[str, str]
    body: bytes

    def rows(self) -> list[list[str]]:
        lines = filter(bytes.strip, self.body.splitlines())
        return [[_unquote(word) for word in decode(line).split(",")] for line in lines]

    def words(self) -> list[str]:
        return [word for row in self.rows() for word in row if word]

    def table(self, width: int) -> np.ndarray:
        """Read records of `width` numbers, each of which may run over several lines."""
        values = self._numbers(self.body)
        if len(values) % width:
            raise damaged(f"*{self.keyword.upper()} has an incomplete line")
        return values.reshape(-1, width)

    def lines(self, width: int) -> np.ndarray:
        """Read the first `width` numbers of each line. A number that is left out is zero."""
        lines = list(filter(bytes.strip, self.body.splitlines()))
        values = self._numbers(self.body)
        if len(values) == width * len(lines) and {x.count(b",") for x in lines} == {width - 1}:
            return values.reshape(-1, width)
        fields = (line.split(b",") if b"," in line else line.split() for line in lines)
        words = (word.strip() or b"0" for row in fields for word in (row + [b""] * width)[:width])
        return self._numbers(b" ".join(words)).reshape(len(lines), width)

    def _numbers(self, text: bytes) -> np.ndarray:
        return parse_numbers(text.replace(b",", b" "), f"*{self.keyword.upper()}")


def read_cards(path: Path) -> list[Card]:
    files: dict[Path, _File] = {}
    top = _load(path, path.parent, files, ())
    check_expansion(top.size, sum(file.stored for file in files.values()))
    parts = _CARD.split(b"".join(top.text()))
    return [_card(heading, body) for heading, body in zip(parts[1::2], parts[2::2], strict=True)]


def included_files(path: Path) -> list[Path]:
    """List an input file and all the files that it includes."""
    files: dict[Path, _File] = {}
    _load(path, path.parent, files, ())
    return list(files)


@dataclass(frozen=True)
class _File:
    """A file's text, cut at its includes. `size` counts those too, and `stored` does not."""

    pieces: list["bytes | _File"]
    size: int
    stored: int

    def text(self) -> Iterator[bytes]:
        for piece in self.pieces:
            yield from [piece] if isinstance(piece, bytes) else piece.text()


def _load(path: Path, job: Path, files: dict[Path, _File], including: tuple[Path, ...]) -> _File:
    """Read a file with all that it includes, each file once however often it is included.

    Abaqus starts a relative path at the folder of the `job`, also inside an included file. A file
    that is not there is looked for beside the one that includes it.
    """
    real = path.resolve()
    if real in including:
        raise InputError(f"{path.name} includes itself. Remove that *INCLUDE.")
    if real in files:
        return files[real]
    if not path.is_file():
        raise InputError(f"The file {path}, which it includes, is missing. Copy it along.")
    text = re.sub(rb"\n[ \t]*\*\*[^\n]*", b"", b"\n" + plain_text(read_bytes(path)))
    pieces: list[bytes | _File] = []
    position = 0
    size = 0
    for heading in _CARD.finditer(text):
        card = _card(heading[1], b"")
        if card.keyword in _READS_INPUT and "input" in card.options:
            name = card.options["input"].replace("\\", "/")
            places = [folder / name for folder in (job, path.parent)]
            found = next((place for place in places if place.is_file()), places[0])
            other = _load(found, job, files, (*including, real))
            end = heading.start() if card.keyword == "include" else heading.end()
            pieces += [text[position:end], other]
            position = heading.end()
            size += other.size
            check_expansion(size)
    files[real] = _File([*pieces, text[position:]], size + len(text), path.stat().st_size)
    return files[real]


def _card(heading: bytes, body: bytes) -> Card:
    keyword, *options = re.findall(r'(?:"[^"]*"|[^,])+', decode(heading)) or [""]
    pairs = (option.partition("=") for option in options)
    settings = {name.strip().lower(): _unquote(value) for name, _, value in pairs}
    return Card(" ".join(keyword.lower().split()), settings, body)


def _unquote(word: str) -> str:
    return word.strip().strip('"')
