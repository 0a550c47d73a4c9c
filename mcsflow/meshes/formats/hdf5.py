"""HDF5 files, as XDMF, DOLFIN and Salome use them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import h5py
import numpy as np

from mcsflow.meshes.contained import contained
from mcsflow.meshes.formats.source import check_stored

T = TypeVar("T")


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Open a file for reading without a lock, which many of a cluster's file systems lack.

    HDF5 refuses that if this process has the file open with a lock. The file is then read through
    a Python stream, which HDF5 takes for another file.
    """
    with path.open("rb") as stream:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:
            file = h5py.File(stream, "r")
        with file:
            yield file


def from_hdf5(path: Path, read: Callable[[h5py.File], T]) -> T:
    """Call `read` on the file in a process of its own: HDF5 can crash or hang on a damaged one."""

    def work() -> T:
        with open_hdf5(path) as file:
            return read(file)

    return contained(work, path.stat().st_size)


def array(dataset: h5py.Dataset) -> np.ndarray:
    stored = dataset.id.get_storage_size()
    check_stored(dataset.nbytes, stored, repr(dataset.name), compressed=bool(dataset.compression))
    return dataset[()]
