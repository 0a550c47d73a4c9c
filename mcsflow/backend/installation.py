"""Checks that mcsflow can work with the Firedrake and PETSc that are installed."""

from importlib import metadata

import numpy as np
from mpi4py import MPI

from mcsflow.common.errors import InputError
from mcsflow.common.parallel import warn

TESTED = "2026.10"  # the release of Firedrake, with any patch number


def check_scalars(kind: type) -> None:
    """Refuse a PETSc whose scalars are not those of the C kernels."""
    if np.dtype(kind) != np.float64:
        name = np.dtype(kind).name.replace("float32", "single-precision")
        raise InputError(
            f"This PETSc has {name} scalars, and mcsflow needs real ones in double precision: use "
            "Firedrake's default build."
        )


def warn_if_untested() -> None:
    """Warn on rank 0 if Firedrake is not the release `TESTED`."""
    try:
        found = metadata.version("firedrake")
    except metadata.PackageNotFoundError:
        found = "of an unknown version"
    if not f"{found}.".startswith(f"{TESTED}.") or "dev" in found:
        warn(
            MPI.COMM_WORLD,
            f"This is Firedrake {found}, and mcsflow has been tested with {TESTED} only. It relies "
            "on some of Firedrake's internals: run its tests, or at least `mcsflow paper`, before "
            "you trust it. Without an active Firedrake, ./run builds the tested one.",
        )
