"""Reading a file's bytes as text and as numbers, without trusting the sizes that it claims."""

import codecs
import gzip
import io
import re
import warnings
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import DTypeLike

from mcsflow.common.errors import InputError
from mcsflow.common.memory import ADVICE, available_memory

_WIDE_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FORTRAN_EXPONENT = bytes.maketrans(b"dD", b"ee")
_DEFLATE_LIMIT = 1032  # the greatest ratio of compression that zlib's format allows
_MEMORY_PER_BYTE = 8  # Parsing needs at least so many bytes for each one of the file.
_EXPANSION = 200  # Zipping shrinks a mesh 20 times at most, and this leaves a wide margin.
_SMALL = 2**24  # Contents up to this size are harmless, however small their file is.
_SEARCH_GROWTH = 16  # A run is searched in windows that grow so, to keep many short runs cheap.


def damaged(cause: str) -> InputError:
    """Make the error for a file that breaks the rules of its format."""
    return InputError(f"{cause}. The file is cut off or damaged: copy or export it again.")


def read_bytes(path: Path) -> bytes:
    """Read a file, unzip it, and convert it to UTF-8 if it starts with a byte-order mark."""
    stored = path.stat().st_size
    check_expansion(stored)
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        with gzip.open(io.BytesIO(content)) as zipped:
            pieces = []
            while piece := zipped.read(_SMALL):
                pieces.append(piece)
                check_expansion(zipped.tell(), stored)
        content = b"".join(pieces)
    for mark, encoding in _WIDE_ENCODINGS:
        if content.startswith(mark):
            return content.decode(encoding).encode()
    return content.removeprefix(codecs.BOM_UTF8)


def check_expansion(size: int, stored: int | None = None) -> None:
    """Refuse `size` bytes that do not fit in memory, or are too many for `stored` on disk."""
    if size <= _SMALL:
        return
    if stored is not None and size > _SMALL + _EXPANSION * stored:
        raise damaged(f"Its {stored:,} bytes expand to over {size:,}, which no mesh does")
    if size * _MEMORY_PER_BYTE > (available := available_memory()):
        raise InputError(
            f"Reading its {size:,} bytes, unzipped and with all that it includes, needs more than "
            f"the {available / 1e9:.1f} GB that are free. Use a coarser mesh or a larger machine. "
            + ADVICE
        )


def parse_xml(path: Path) -> ElementTree.Element:
    content = read_bytes(path)
    try:
        return ElementTree.fromstring(content.decode().lstrip())
    except UnicodeDecodeError:  # Then its declaration names the encoding.
        return ElementTree.fromstring(content)


def plain_text(content: bytes) -> bytes:
    """Give a text Unix line ends, and drop the end-of-file mark of DOS."""
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")


def without_comments(text: bytes) -> bytes:
    """Drop the lines of a text that start with #."""
    return re.sub(rb"\n[ \t]*#[^\n]*", b"", b"\n" + text)


def decode(name: bytes) -> str:
    """Decode a name from a file as UTF-8, or as Windows-1252 where that fails."""
    try:
        return name.decode().strip()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace").strip()


def check_stored(claimed: int, stored: int, what: str, compressed: bool) -> None:
    """Refuse an array of `claimed` bytes that `stored` bytes cannot hold."""
    if claimed > stored * (_DEFLATE_LIMIT if compressed else 1):
        raise damaged(f"The header claims {claimed:,} bytes for {what}, more than the file holds")


def parse_numbers(text: bytes, where: str) -> np.ndarray:
    """Parse the numbers in `text`, which are separated by white space."""
    if not text.strip():
        return np.empty(0)
    text = text.translate(_FORTRAN_EXPONENT) if b"d" in text or b"D" in text else text
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # NumPy before 2.3 only warns of what it cannot parse.
        try:
            return np.fromstring(text, sep=" ")
        except (ValueError, DeprecationWarning):
            word = next(word[0] for word in re.finditer(rb"\S+", text) if not _is_number(word[0]))
    if re.fullmatch(rb"[-+]?\d+,\d+(e[-+]?\d+)?", word, re.IGNORECASE):
        raise InputError(f"{where} has {decode(word)!r}. Export the mesh with decimal points.")
    raise damaged(f"{where} has {decode(word[:30])!r} where a number belongs")


def _is_number(word: bytes) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return b"_" not in word


def whole(values: np.ndarray, where: str) -> np.ndarray:
    """Convert `values` to integers, and refuse any that is not a whole number."""
    if values.dtype.kind == "f":
        wrong = values[(values != np.rint(values)) | (np.abs(values) > 2.0**53)]
        if wrong.size:
            raise damaged(f"{where} has {wrong[0]:g} where an index or a count belongs")
    return values.astype(np.int64)


class Numbers:
    """A cursor over one section of a file, text or binary. Text ignores the types asked for.

    Args:
        content: the section without its heading.
        where: what messages call the section.
        byte_order: "<" or ">" for binary content, and None for text.
    """

    def __init__(self, content: bytes, where: str, byte_order: str | None = None) -> None:
        self.where = where
        self.byte_order = byte_order
        self._rest = (
            np.frombuffer(content, np.uint8) if byte_order else parse_numbers(content, where)
        )

    def table(self, rows: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """Take `rows` records, each made of the (type, count) groups in `columns`."""
        widths = [count * self._size(dtype) for dtype, count in columns]
        if rows < 0 or min(widths) < 0 or rows * sum(widths) > len(self._rest):
            raise damaged(f"{self.where} claims more entries than it holds")
        records = self._rest[: rows * sum(widths)].reshape(rows, sum(widths))
        self._rest = self._rest[records.size :]
        groups = np.split(records, np.cumsum(widths)[:-1], axis=1)
        return [self._convert(g, dtype) for g, (dtype, _) in zip(groups, columns, strict=True)]

    def take(self, count: int, dtype: str = "i4") -> list:
        """Take a few values, as Python numbers."""
        return self.table(1, (dtype, count))[0][0].tolist()

    def integer(self, dtype: str = "i4") -> int:
        return self.take(1, dtype)[0]

    def peek(self, count: int) -> list[int]:
        """Return the next few integers without moving the cursor."""
        rest = self._rest
        values = self.take(count)
        self._rest = rest
        return values

    def run_length(self, width: int, same: slice, limit: int) -> int:
        """Count the next records that agree with the first in the columns `same`.

        A record is `width` integers. The answer is at least 1, and otherwise at most `limit`.
        """
        size = self._size("i4")
        rows = min(limit, len(self._rest) // (width * size))
        if rows <= 1:
            return 1
        records = self._rest[: rows * width * size].reshape(rows, -1)
        heads = records[:, same.start * size : same.stop * size]
        checked = 1
        while checked < rows:
            differs = (heads[checked : _SEARCH_GROWTH * checked] != heads[0]).any(axis=1)
            if differs.any():
                return checked + int(differs.argmax())
            checked *= _SEARCH_GROWTH
        return rows

    def finish(self) -> None:
        """Refuse a section that goes on after its last entry."""
        if self._rest.tobytes().strip() if self.byte_order else len(self._rest):
            raise damaged(f"{self.where} holds more entries than it claims")

    def _size(self, dtype: DTypeLike) -> int:
        return np.dtype(dtype).itemsize if self.byte_order else 1

    def _convert(self, values: np.ndarray, dtype: str) -> np.ndarray:
        if self.byte_order:
            values = np.ascontiguousarray(values).view(self.byte_order + dtype)
        return values.astype(float) if dtype.startswith("f") else whole(values, self.where)
