"""HDF5 files, as XDMF, DOLFIN and Salome use them."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import h5py
import numpy as np

from mcsflow.meshes.contained import contained
from mcsflow.meshes.formats.source import check_stored

T = TypeVar("T")


def from_hdf5(path: Path, read: Callable[[h5py.File], T]) -> T:
    """What `read` makes of the file. HDF5 can crash or hang on a damaged one."""

    def work() -> T:
        with path.open("rb"), h5py.File(path, "r", locking=False) as file:
            return read(file)

    return contained(work, path.stat().st_size)


def array(dataset: h5py.Dataset) -> np.ndarray:
    stored = dataset.id.get_storage_size()
    check_stored(dataset.nbytes, stored, repr(dataset.name), compressed=bool(dataset.compression))
    return dataset[()]
