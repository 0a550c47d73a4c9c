"""The user's PETSc options: checked, and put into PETSc's database for the time of a solve."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
import petsctools
from mpi4py import MPI
from petsc4py import PETSc

from mcsflow.backend.internals import is_firedrakes_pc
from mcsflow.common.errors import ConvergenceError, InputError
from mcsflow.common.parallel import warn
from mcsflow.common.tuning import TUNING
from mcsflow.preconditioners.multigrid import MUMPS, SetUpError

# Two of PETSc's error codes
_OUT_OF_MEMORY = 55
_NOT_CONVERGED = 91

PATCHES = "velocity_smoother_patches"
COARSE_SPACE = "velocity_coarse_space"


class Options:
    """The user's options for one solver. On the command line they take the prefix -mcsflow_.

    Attributes:
        given: the options of `solver_parameters` and of the command line.
        values: the options that go into PETSc's database: the given ones, over the `defaults`.
        rtol: the tolerance of one linear solve.
        overall_rtol: that of a nonlinear solve. It is zero if SNES's own options replace it.
    """

    prefix = "mcsflow_"

    def __init__(
        self,
        solver: Any,
        rtol: Any,
        overrides: Mapping[str, Any] | None,
        defaults: Mapping[str, Any] | None = None,
    ) -> None:
        if solver not in ("multigrid", "direct"):
            raise InputError(f"The solver is {solver!r}: use 'multigrid' or 'direct'.")
        if not (isinstance(rtol, Real) and 0 < float(rtol) < 1):
            raise InputError(f"rtol is {rtol!r}: give a number between 0 and 1, such as 1e-8.")
        if not isinstance(overrides, Mapping | None):
            raise InputError("solver_parameters must be a dict, such as {'ksp_monitor': None}.")
        overrides = petsctools.flatten_parameters(dict(overrides or {}))
        self.is_direct = solver == "direct"
        self.given = {**overrides, **PETSc.Options(self.prefix).getAll()}
        _refuse_what_needs_forms(self.given)
        preset = MUMPS if self.is_direct else {"grad_div": TUNING.grad_div}
        self.values = {**preset, **(defaults or {}), "ksp_rtol": float(rtol), **self.given}
        self.rtol = self._number("ksp_rtol")
        self.overall_rtol = 0.0 if {"snes_rtol", "snes_atol"} & set(self.given) else float(rtol)
        self.grad_div = self._number("grad_div") if self.is_ours("pc_type") else 0.0
        self.values.pop("grad_div", None)
        self.coarse_space = self.values.pop(COARSE_SPACE, "p1")
        if self.coarse_space not in ("p1", "paper"):
            raise InputError(
                f"The option {COARSE_SPACE} is {self.coarse_space!r}: use p1 or paper."
            )
        self.unused = set(overrides) - {"grad_div", COARSE_SPACE}

    def _number(self, name: str) -> float:
        value = self.values.get(name, 0.0)
        try:
            if 0 <= float(value) < math.inf:
                return float(value)
        except (TypeError, ValueError):
            pass
        raise InputError(f"The option {name} is {value!r}: give a number that is not negative.")

    def tolerance(self, has_dirichlet_data: bool) -> float:
        """The factor by which the residual of a linear problem must fall."""
        if not has_dirichlet_data or "ksp_rtol" in self.given:
            return self.rtol
        return max(self.rtol / TUNING.dirichlet_tightening, min(self.rtol, TUNING.tightest_rtol))

    def is_ours(self, name: str) -> bool:
        """Whether the option `name`, a PC's type, leaves our preconditioner in place."""
        if name == "pc_type" and self.is_direct and name not in self.given:
            return False
        return self.given.get(name, "python") == "python"

    @property
    def factorises(self) -> bool:
        """Whether the whole matrix is factorised."""
        return self.given.get("pc_type", "lu" if self.is_direct else None) in ("lu", "cholesky")

    @contextmanager
    def inserted(self, start: str = "") -> Iterator[None]:
        """Insert the options whose names begin with `start`, and blame them for PETSc's errors."""
        chosen = {name: value for name, value in self.values.items() if name.startswith(start)}
        manager = petsctools.OptionsManager(chosen, self.prefix)
        with manager.inserted_options():
            try:
                yield
            except (PETSc.Error, ValueError, SetUpError) as error:
                code = getattr(error, "ierr", None)
                if code == _NOT_CONVERGED:
                    raise ConvergenceError(_reason(error), "DIVERGED") from error
                if isinstance(_innermost(error), SetUpError):
                    raise ConvergenceError(_reason(error), "DIVERGED_PC_FAILED") from error
                if isinstance(_innermost(error), np.linalg.LinAlgError):
                    raise InputError(
                        f"{_reason(error)} Check that the method and the extra term are stable."
                    ) from error
                if isinstance(error, InputError) or not self.given or code == _OUT_OF_MEMORY:
                    raise
                raise InputError(
                    f"The options {self.given} do not work: {_reason(error)}"
                ) from error
            self.unused = {
                name for name in self.unused if not PETSc.Options(self.prefix).used(name)
            }

    def warn_of_unused(self, comm: MPI.Comm) -> None:
        if self.unused:
            names = ", ".join(sorted(self.unused))
            warn(comm, f"Nothing read these solver_parameters: {names}.")
        self.unused = set()


def _refuse_what_needs_forms(given: Mapping[str, Any]) -> None:
    """Such a preconditioner asks PETSc for a mesh that is not there, and crashes the process."""
    for name, value in given.items():
        is_read = name not in ("pc_python_type", "velocity_pc_python_type")  # Those two are ours.
        is_python = is_read and name.endswith("pc_python_type") and is_firedrakes_pc(str(value))
        if is_python or (name.endswith("pc_type") and value == "patch"):
            raise InputError(
                f"The option {name} is {value!r}, which works only inside Firedrake's own solvers: "
                "for PCPATCH use 'velocity_smoother_backend': 'pcpatch', or write the forms "
                "yourself on mf.parts.Spaces."
            )


def _innermost(error: BaseException) -> BaseException:
    return _innermost(error.__cause__) if error.__cause__ else error


def _reason(error: BaseException) -> str:
    """The innermost message, without PETSc's call stack."""
    error = _innermost(error)
    lines = [line.split("] ", 1)[-1] for line in str(error).splitlines() if "() at " not in line]
    if isinstance(error, PETSc.Error):  # Its first line is the error's code.
        lines = lines[1:]
    return " ".join(lines) or str(error)
