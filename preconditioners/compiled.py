"""C files as Python functions, compiled and cached by PyOP2."""

import ctypes
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from pyop2.compilation import load


class Library:
    """The files `sources`, one after the other, with `macros` defined. Collective."""

    def __init__(self, sources: Sequence[Path], macros: Mapping[str, object], comm: MPI.Comm):
        lines = [f"#define {name} {value}" for name, value in macros.items()]
        code = "\n".join(lines + [source.read_text() for source in sources])
        self._library = load(code, "c", cppargs=("-Wno-psabi",), ldargs=("-lm",), comm=comm)

    def call(self, name: str, *arguments: Any) -> int:
        """Call a function. Arrays and records are passed as pointers."""
        return getattr(self._library, name)(*map(_to_c, arguments))


class Record:
    """A C struct of int64_t, double and pointers, in the order given. It keeps its arrays alive."""

    def __init__(self, *fields: Any) -> None:
        self._fields = fields
        values = [_to_c(field) for field in fields]
        layout = [(f"field{i}", type(value)) for i, value in enumerate(values)]
        self.struct = type("Struct", (ctypes.Structure,), {"_fields_": layout})(*values)


def _to_c(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise ValueError("C kernels take contiguous arrays only.")
        return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, Record):
        return ctypes.byref(value.struct)
    if isinstance(value, float):
        return ctypes.c_double(value)
    return ctypes.c_int64(value)
