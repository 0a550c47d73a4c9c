"""Calling C files from Python. PyOP2 compiles and caches them."""

import ctypes
import re
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import petsctools
from mpi4py import MPI
from petsc4py import PETSc
from pyop2.compilation import load
from pyop2.configuration import configuration

from mcsflow.backend import processors

_ELEMENTS = {"double": np.float64, "float": np.float32, "int32_t": np.int32, "int64_t": np.int64}
_ELEMENTS |= {"int16_t": np.int16, "PetscInt": PETSc.IntType}
_FLAGS = MPI.Comm.Create_keyval()
_OURS = " -DMCSFLOW "  # ends the flags that key_kernels has set


def key_kernels(comm: MPI.Comm) -> None:
    """Make PyOP2 compile and look up all further kernels for the processors of `comm`. Collective.

    Its cache key holds its flags, but -march=native is the same text on every processor.
    """
    if (flags := comm.Get_attr(_FLAGS)) is None:
        comm.Set_attr(_FLAGS, flags := processors.flags_for(comm.allgather(processors.features())))
    for name in ("cflags", "cxxflags"):
        given = configuration[name].rpartition(_OURS)[2]  # The user's come last, and so win.
        configuration[name] = f"{flags}{_OURS}{given}"


class Library:
    """A shared library of the concatenated files `sources`, with `macros` defined. Collective."""

    def __init__(self, sources: Sequence[Path], macros: Mapping[str, object], comm: MPI.Comm):
        lines = [f"#define {name} {value}" for name, value in macros.items()]
        code = "\n".join(lines + [source.read_text() for source in sources])
        compiling = ["-Wno-psabi"]
        linking = ["-lm"]
        if "#include <petsc" in code:
            compiling += petsctools.get_petsc_dirs(prefix="-I", subdir="include")
            for flag in ("-L", "-Wl,-rpath,"):
                linking += petsctools.get_petsc_dirs(prefix=flag, subdir="lib")
            linking.append("-lpetsc")
        key_kernels(comm)
        self._library = load(code, "c", cppargs=tuple(compiling), ldargs=tuple(linking), comm=comm)
        self._declared = _declarations(code)

    def call(self, name: str, *arguments: Any) -> int:
        """Call a function. Arrays, records and PETSc's objects are passed as pointers."""
        self._check(name, arguments)
        return getattr(self._library, name)(*map(_to_c, arguments))

    def _check(self, name: str, values: Sequence[Any]) -> None:
        """Compare the arrays and numbers with what the function or struct `name` declares."""
        for kind, value in zip(self._declared[name], values, strict=True):
            if isinstance(value, Record):
                self._check(kind, value.fields)
            elif kind in _ELEMENTS and value is not None and not _fits(value, _ELEMENTS[kind]):
                found = getattr(value, "dtype", type(value).__name__)
                raise TypeError(f"{name} takes {kind} where it was given {found}.")


class Record:
    """A C struct of int64_t, double and pointers, in the order given. It keeps its arrays alive."""

    def __init__(self, *fields: Any) -> None:
        self.fields = fields
        values = [_to_c(field) for field in fields]
        self.struct = _struct(tuple(map(type, values)))(*values)


@cache
def _struct(kinds: tuple[type, ...]) -> type:
    layout = [(f"field{i}", kind) for i, kind in enumerate(kinds)]
    return type("Struct", (ctypes.Structure,), {"_fields_": layout})


@cache
def _declarations(code: str) -> dict[str, list[str]]:
    """Return the base types of each public function's parameters and each struct's fields."""
    code = re.sub(r"/\*.*?\*/|\bconst\b", "", code, flags=re.DOTALL)
    aliases = dict(re.findall(r"^#define (\w+) (\w+)$", code, re.MULTILINE))
    for kind, name in re.findall(r"^typedef (\w+) (\w+)\[", code, re.MULTILINE):
        aliases[name] = aliases.get(kind, kind)
    found = {
        name: [parameter.split()[0] for parameter in parameters.split(",")]
        for name, parameters in re.findall(r"^(?:void|int) (\w+)\(([^{]*)\) {", code, re.MULTILINE)
    }
    for body, name in re.findall(r"typedef struct {([^}]*)} (\w+);", code):
        found[name] = [line.split()[0] for line in body.split(";")[:-1] for _ in line.split(",")]
    return {name: [aliases.get(kind, kind) for kind in kinds] for name, kinds in found.items()}


def _fits(value: Any, element: type) -> bool:
    """Return whether an array or a number can be passed as the C type `element`."""
    if isinstance(value, np.ndarray):
        return value.dtype == element
    return isinstance(value, float) == (element is np.float64)


def _to_c(value: Any) -> Any:
    """Return the ctypes value of an argument. Integers are passed as int64_t."""
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise ValueError("C kernels take contiguous arrays only.")
        return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, Record):
        return ctypes.byref(value.struct)
    if isinstance(value, PETSc.Object):
        return ctypes.c_void_p(value.handle)
    if value is None:
        return ctypes.c_void_p()
    if isinstance(value, float):
        return ctypes.c_double(value)
    return ctypes.c_int64(value)
