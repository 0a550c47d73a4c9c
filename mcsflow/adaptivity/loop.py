"""`adapt`: solve, estimate and remesh, until the error is below a tolerance."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from numbers import Integral
from typing import Any

import firedrake as fd
from pyadjoint import stop_annotating

from mcsflow.adaptivity.estimate import Estimate, energy_error
from mcsflow.adaptivity.meshes import Meshes
from mcsflow.adaptivity.schedule import (
    LEAST_GROWTH,
    MOST_GROWTH,
    SURE_GROWTH,
    cells_that_fit,
    next_count,
)
from mcsflow.backend.lifetimes import collect
from mcsflow.backend.progress import log
from mcsflow.common.coefficients import Data
from mcsflow.common.errors import InputError
from mcsflow.common.interrupts import Interrupts
from mcsflow.common.parallel import on_root, warn
from mcsflow.discretisation.method import Definition
from mcsflow.discretisation.spaces import checked_order
from mcsflow.flows.flow import Flow
from mcsflow.meshes.read import check_positive
from mcsflow.problems.problem import StokesProblem
from mcsflow.simulation.solver import solve


def adapt(
    make_problem: Callable[[fd.MeshGeometry], StokesProblem],
    mesh: fd.MeshGeometry,
    *,
    tolerance: float,
    max_cells: int | None = None,
    method: str | Definition = "mcs",
    order: int = 1,
    solver: str = "multigrid",
    rtol: float = 1e-8,
    alpha: Data = None,
    stabilise: bool | str = "auto",
    initial: Flow | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
) -> Iterator[Flow]:
    """The steady flow on each of a sequence of meshes, until its error is below the tolerance.

    It is collective, and needs Mmg and Gmsh. Each solve starts from the last flow. If a finer
    mesh would exceed `max_cells` or the memory, it warns that the tolerance is not met, and ends.

    Args:
        make_problem: returns the StokesProblem or NavierStokesProblem on the mesh that it is given.
        mesh: the first mesh. It also gives the shape of the domain, so order 1 takes a curved one.
        tolerance: the `error_estimate` to reach.
        max_cells: no mesh after the first has more cells.
        initial: the start of the first solve.

    The other arguments are those of `FlowSolver`.

    Raises:
        InputError: at once, if the mesh has something that remeshing cannot keep.
    """
    if not callable(make_problem):
        raise InputError(
            f"make_problem is a {type(make_problem).__name__}: give a function that takes a mesh "
            "and returns the problem on it."
        )
    check_positive("tolerance", tolerance, "It is a relative error, such as 0.05.", below=1)
    is_count = isinstance(max_cells, Integral) and not isinstance(max_cells, bool)
    if max_cells is not None and not (is_count and max_cells > 0):
        raise InputError(f"max_cells is {max_cells!r}: give a positive whole number, or None.")
    with stop_annotating():
        meshes = Meshes(mesh, checked_order(order))
    solved = partial(
        solve,
        method=method,
        order=order,
        solver=solver,
        rtol=rtol,
        alpha=alpha,
        stabilise=stabilise,
        solver_parameters=solver_parameters,
    )

    def flow_on(mesh: fd.MeshGeometry, last: Flow | None) -> Flow:
        problem = _checked(make_problem(mesh), mesh)
        with warnings.catch_warnings():  # That warning asks for what the loop is about to do.
            warnings.filterwarnings("ignore", "The mesh does not resolve the flow")
            return solved(problem, initial=last or initial)

    return _flows(meshes, flow_on, energy_error, float(tolerance), max_cells or math.inf)


def _checked(problem: Any, mesh: fd.MeshGeometry) -> StokesProblem:
    if not isinstance(problem, StokesProblem):
        raise InputError(
            f"make_problem has returned a {type(problem).__name__}: let it return a StokesProblem "
            "or a NavierStokesProblem."
        )
    if problem.mesh is not mesh:
        raise InputError("make_problem has used another mesh: use the one that it is given.")
    return problem


def _flows(
    meshes: Meshes,
    flow_on: Callable[[fd.MeshGeometry, Flow | None], Flow],
    estimate_of: Callable[[Flow], Estimate],
    tolerance: float,
    max_cells: float,
) -> Iterator[Flow]:
    comm = meshes.comm
    flow = None
    history: list[tuple[int, float]] = []
    aim = 0.0
    while True:
        flow = flow_on(meshes.mesh, flow)
        cells = flow.report.cells
        with stop_annotating():
            estimate = meshes.on_root(estimate_of(flow))
        if comm.rank == 0:
            log.info("%s cells: the estimated error is %.3g%%", f"{cells:,}", 100 * estimate.error)
        yield flow
        if estimate.error <= tolerance:
            return

        with Interrupts(comm) as interrupts, stop_annotating():
            collect(comm)
            history.append((cells, estimate.error))
            count = comm.bcast(on_root(comm, partial(next_count, estimate, history, tolerance)))
            count = max(count, SURE_GROWTH * aim)
            fitting = cells_that_fit(flow, MOST_GROWTH * count)
            most = min(max_cells, fitting)
            has_room = most >= min(count, LEAST_GROWTH * max(cells, aim))
            aim = min(count, most)
            if comm.rank == 0 and has_room:
                log.info("remeshing")
            is_made = has_room and meshes.remesh(estimate, count, most)
            interrupts.check()
        if not is_made:
            cause = "not fit in memory" if fitting < max_cells else f"exceed {max_cells:,} cells"
            warn(
                comm,
                f"The tolerance {tolerance:g} is not met: the estimated error is "
                f"{estimate.error:.3g} on {cells:,} cells, and a finer mesh would {cause}.",
            )
            return
