"""Writing files safely: check the place first, and replace a file only by a complete one."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from mcsflow.common.errors import InputError

FilePath = str | os.PathLike[str]


def as_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"The path is {path!r}: give the name of a file.")
    return Path(os.path.expanduser(path))


def writable(path: FilePath, endings: Collection[str] = ()) -> Path:
    """Return `path` after checking its ending and that it can be written. Nothing is created."""
    target = as_path(path)
    if endings and target.suffix.lower() not in endings:
        raise InputError(f"Cannot write {target}: the name must end in {' or '.join(endings)}.")
    with _blaming(target):
        real = Path(os.path.realpath(target))
        if real.exists() and not real.is_file():
            raise OSError("it is a folder" if real.is_dir() else "it is no ordinary file")
        if real.exists() and not os.access(real, os.W_OK):
            raise OSError("it is read-only")
        tempfile.TemporaryFile(dir=next(f for f in real.parents if f.exists())).close()
    return target


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Open a draft that replaces `path` if the block succeeds. Missing folders are made."""
    real = Path(os.path.realpath(path))
    draft = real.with_name(f".mcsflow-{uuid.uuid4().hex}")
    with _blaming(path):
        missing = [folder for folder in real.parents if not folder.exists()]
        try:
            real.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("x+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if real.exists():
                shutil.copymode(real, draft)
            draft.replace(real)
        except BaseException:
            with suppress(OSError):
                draft.unlink(missing_ok=True)
                for folder in missing:
                    folder.rmdir()
            raise


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"Cannot write {path}: {reason}. Choose another place.") from error
