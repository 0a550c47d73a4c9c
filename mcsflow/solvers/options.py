"""PETSc options: the two presets, with the user's on top."""

import math
import warnings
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
from mcsflow.preconditioners.multigrid import MUMPS, SetUpError

_OUT_OF_MEMORY = 55
_NOT_CONVERGED = 91  # PETSc's error codes
PATCHES = "velocity_smoother_patches"
COARSE_SPACE = "velocity_coarse_space"
PRESETS: dict[str, dict[str, Any]] = {
    "multigrid": {"ksp_max_it": 500, "grad_div": 0.5},
    "direct": {"ksp_max_it": 20, "pc_type": "cholesky", **MUMPS},
}


class Options:
    """The options of one solver. On the command line they take the prefix -mcsflow_."""

    prefix = "mcsflow_"

    def __init__(self, solver: Any, rtol: Any, overrides: Mapping[str, Any] | None) -> None:
        if solver not in tuple(PRESETS):
            raise InputError(f"The solver is {solver!r}: use 'multigrid' or 'direct'.")
        if not (isinstance(rtol, Real) and 0 < float(rtol) < 1):
            raise InputError(f"rtol is {rtol!r}: give a number between 0 and 1, such as 1e-8.")
        if not isinstance(overrides, Mapping | None):
            raise InputError("solver_parameters must be a dict, such as {'ksp_monitor': None}.")
        self.overrides = petsctools.flatten_parameters(dict(overrides or {}))
        self.given = {**self.overrides, **PETSc.Options(self.prefix).getAll()}
        _refuse_what_needs_forms(self.given)
        self.values = {**PRESETS[solver], "ksp_rtol": float(rtol), **self.given}
        self.rtol = self._number("ksp_rtol")
        # Beyond one linear solve, ksp_rtol is only each one's. SNES's own tolerances replace ours.
        self.overall_rtol = 0.0 if {"snes_rtol", "snes_atol"} & set(self.given) else float(rtol)
        self.grad_div = self._number("grad_div") if self.is_ours("pc_type") else 0.0
        self.values.pop("grad_div", None)
        self.coarse_space = self.values.pop(COARSE_SPACE, "p1")
        if self.coarse_space not in ("p1", "paper"):
            raise InputError(
                f"The option {COARSE_SPACE} is {self.coarse_space!r}: use p1 or paper."
            )
        self.unused = set(self.overrides) - {"grad_div", COARSE_SPACE}

    def _number(self, name: str) -> float:
        value = self.values.get(name, 0.0)
        try:
            if 0 <= float(value) < math.inf:
                return float(value)
        except (TypeError, ValueError):
            pass
        raise InputError(f"The option {name} is {value!r}: give a number that is not negative.")

    def tolerance(self, has_dirichlet_data: bool) -> float:
        """The factor by which the residual must fall.

        Given velocities can make the flow far larger than the differences in it that
        cause stress. The tolerance is then 100 times tighter.
        """
        if not has_dirichlet_data or "ksp_rtol" in self.given:
            return self.rtol
        return max(self.rtol / 100, min(self.rtol, 1e-13))

    def is_ours(self, name: str) -> bool:
        """Whether the option `name`, a PC's type, leaves our preconditioner in place."""
        return self.values.get(name, "python") == "python"

    def suit(self, symmetric: bool) -> None:
        """Let the direct solver's factorisation fit the matrix, unless the user has chosen it."""
        if "pc_type" in self.values and "pc_type" not in self.given:
            self.values["pc_type"] = "cholesky" if symmetric else "lu"

    @contextmanager
    def inserted(self, start: str = "") -> Iterator[None]:
        """Put the options that `start` so into PETSc's database, and blame them for its errors."""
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
        if self.unused and comm.rank == 0:
            names = ", ".join(sorted(self.unused))
            warnings.warn(f"Nothing read these solver_parameters: {names}.", stacklevel=3)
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
    return " ".join(lines[isinstance(error, PETSc.Error) :]) or str(error)
