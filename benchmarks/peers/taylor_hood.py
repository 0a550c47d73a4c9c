"""The baseline: Firedrake's P2-P1 Taylor-Hood elements on the paper's example.

GMRES on a triangular Schur split. The pressure mass over the viscosity stands for the Schur
complement, and one multigrid cycle for the velocity block: from P2 to P1, and on with GAMG.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl import div, dot, grad, inner, sym

import mcsflow as mf

OPEN = 1
WALLS = (2, 3, 4, 5, 6)

_CHEBYSHEV = {"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": "jacobi"}
MULTIGRID = {
    "mat_type": "nest",
    "sub_mat_type": "baij",
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_gmres_restart": 60,
    "ksp_max_it": 500,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "fieldsplit_0": {
        "ksp_type": "preonly",
        "pc_type": "python",
        "pc_python_type": f"{__name__}.QuadraticToLinear",
        "pmg_mg_levels": _CHEBYSHEV,
        "pmg_mg_coarse": {
            "pc_type": "gamg",
            "pc_gamg_coarse_eq_limit": 400,
            "mg_levels": {**_CHEBYSHEV, "ksp_max_it": 3},
        },
    },
    "fieldsplit_1": {
        "ksp_type": "preonly",
        "pc_type": "python",
        "pc_python_type": f"{__name__}.PressureMass",
        "aux_pc_type": "ksp",
        "aux_ksp": {**_CHEBYSHEV, "ksp_max_it": 4, "ksp_norm_type": "none"},
        "aux_ksp_ksp_chebyshev_eigenvalues": "0.5,2.5",  # exact bounds for P1 on tetrahedra
    },
}


@dataclass(frozen=True)
class Solution:
    """A Taylor-Hood flow. `seconds` runs from the mesh to the solution, on the slowest rank."""

    velocity: fd.Function
    pressure: fd.Function
    unknowns: int
    iterations: int
    seconds: float


def solve(
    mesh: fd.MeshGeometry,
    viscosity: float = 1e-4,
    rtol: float = 1e-8,
    parameters: Mapping[str, Any] = MULTIGRID,
) -> Solution:
    """Solve with the force, traction and quadrature of `mf.paper.problem`. Collective."""
    example = mf.paper.problem(mesh, viscosity)  # only for its data, so not on the clock
    degree = example.quadrature_degree
    mesh.comm.barrier()
    start = time.perf_counter()

    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    u, p = fd.TrialFunctions(space)
    v, q = fd.TestFunctions(space)
    # The equations are divided by the viscosity, so that the residual weighs both of them.
    a = viscous(u, v) - (p * div(v) + q * div(u)) * fd.dx
    work = dot(example.force / example.viscosity, v) * fd.dx(degree=degree)
    work += dot(example.boundaries[OPEN].value / example.viscosity, v) * fd.ds(OPEN, degree=degree)
    state = fd.Function(space)
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(a, work, state, fd.DirichletBC(space.sub(0), 0, WALLS)),
        solver_parameters={**parameters, "ksp_rtol": rtol},
    )
    solver.solve()
    velocity, pressure = state.subfunctions
    pressure *= viscosity

    seconds = mesh.comm.allreduce(time.perf_counter() - start, MPI.MAX)
    return Solution(velocity, pressure, space.dim(), solver.snes.ksp.its, seconds)


def errors(solution: Solution) -> dict[str, float]:
    """Return the norms of `mf.paper.errors`, with curl u as the vorticity. Collective."""
    u, p = mf.paper.exact(solution.velocity.function_space().mesh())
    gaps = {
        "strain": sym(grad(u - solution.velocity)),
        "velocity": u - solution.velocity,
        "vorticity": fd.curl(u - solution.velocity),
        "pressure": p - solution.pressure,
        "divergence": div(solution.velocity),
    }
    return {
        name: float(fd.assemble(inner(gap, gap) * fd.dx(degree=10))) ** 0.5
        for name, gap in gaps.items()
    }


def viscous(u: fd.Argument, v: fd.Argument) -> fd.Form:
    """Return the viscous form at unit viscosity, 2 (ε(u), ε(v))."""
    return 2 * inner(sym(grad(u)), sym(grad(v))) * fd.dx


class PressureMass(fd.AuxiliaryOperatorPC):
    """The pressure mass matrix −(p, q), which approximates the Schur complement."""

    def form(self, pc: PETSc.PC, q: fd.Argument, p: fd.Argument) -> tuple[fd.Form, None]:
        return -p * q * fd.dx, None


class QuadraticToLinear(fd.PCBase):
    """PETSc's multigrid on two levels, P2 and P1. The P1 matrix carries the rigid motions."""

    def initialize(self, pc: PETSc.PC) -> None:
        quadratics = fd.dmhooks.get_function_space(pc.getDM()).collapse()
        linears = fd.VectorFunctionSpace(quadratics.mesh(), "CG", 1)
        u = fd.TrialFunction(linears)
        v = fd.TestFunction(linears)
        walls = [fd.DirichletBC(space, 0, WALLS) for space in (linears, quadratics)]
        embedding = fd.assemble(fd.interpolate(u, quadratics), bcs=walls).petscmat
        coarse = fd.assemble(viscous(u, v), bcs=walls[0], mat_type="aij").petscmat
        points = fd.Function(linears).interpolate(fd.SpatialCoordinate(linears.mesh()))
        with points.dat.vec_ro as coordinates:
            coarse.setNearNullSpace(PETSc.NullSpace().createRigidBody(coordinates))
        coarse.setOption(PETSc.Mat.Option.SPD, True)

        self.cycle = PETSc.PC().create(pc.comm)
        self.cycle.setOptionsPrefix(pc.getOptionsPrefix() + "pmg_")
        self.cycle.setOperators(*pc.getOperators())
        self.cycle.setType("mg")
        self.cycle.setMGLevels(2)
        self.cycle.setMGInterpolation(1, embedding)
        self.cycle.getMGCoarseSolve().setOperators(coarse)
        self.cycle.setFromOptions()

    def update(self, pc: PETSc.PC) -> None:
        self.initialize(pc)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.cycle.apply(b, x)

    applyTranspose = apply
