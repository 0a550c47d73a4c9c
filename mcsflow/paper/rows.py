"""One row of the paper's tables: solve the example on a level, and measure cost and errors."""

import gc
import resource
import sys
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypedDict

import firedrake as fd
from mpi4py import MPI

from mcsflow.backend.lifetimes import collect
from mcsflow.paper.example import errors, problem
from mcsflow.paper.meshes import mesh
from mcsflow.simulation.solver import solve

NORMS = ("strain", "velocity", "vorticity", "pressure", "stress")
"""The errors that the paper gives; the stress only for MCS."""


class Row(TypedDict):
    """The cost and the errors of one solve.

    `seconds` runs from the mesh to the solution. `peak_mb` is the peak resident memory of the
    processes up to that moment, summed over the ranks, in units of 2²⁰ bytes.
    """

    method: str
    level: int
    cells: int
    unknowns: int
    iterations: int
    seconds: float
    peak_mb: float
    errors: dict[str, float]


def compute_row(
    method: str,
    level: int,
    comm: MPI.Comm = fd.COMM_WORLD,
    solver_parameters: Mapping[str, Any] | None = None,
) -> Row:
    """Solve on a new mesh, and free it again. Collective; all ranks get the same row."""
    row = _measure(method, mesh(level, comm), level, solver_parameters)
    gc.collect()
    collect(comm)
    return row


def by_method(rows: Iterable[Row]) -> dict[str, list[Row]]:
    """Return the rows of each method, by ascending level."""
    groups: dict[str, list[Row]] = {}
    for row in sorted(rows, key=lambda row: (row["method"], row["level"])):
        groups.setdefault(row["method"], []).append(row)
    return groups


def _measure(
    method: str, cube: fd.MeshGeometry, level: int, solver_parameters: Mapping[str, Any] | None
) -> Row:
    comm = cube.comm
    comm.barrier()
    start = time.perf_counter()
    flow = solve(problem(cube), method, solver_parameters=solver_parameters)
    seconds = comm.allreduce(time.perf_counter() - start, MPI.MAX)
    peak_mb = comm.allreduce(peak_bytes()) / 2**20
    return Row(
        method=method,
        level=level,
        cells=int(flow.report.cells),
        unknowns=int(flow.report.unknowns),
        iterations=flow.report.iterations,
        seconds=seconds,
        peak_mb=peak_mb,
        errors=errors(flow),
    )


def peak_bytes() -> int:
    """Return this process's peak resident memory. On Linux, getrusage counts its parent's too."""
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
