"""Scalars in flows whose answers are known: from a formula, from Graetz and from Taylor."""

import cases
import firedrake as fd
import numpy as np
from distorted import distorted_cube

import mcsflow as mf

SIDES = (1, 2, 3, 4, 5, 6)
GRAETZ = {"value": 3.656793, "flux": 48 / 11}  # Nusselt numbers on the diameter


def l2(expression: object) -> float:
    return fd.assemble(fd.inner(expression, expression) * fd.dx(degree=8)) ** 0.5


def manufactured(mesh: fd.MeshGeometry, order: int, diffusivity: float) -> dict[str, float]:
    """Return the L² errors of a flow and a temperature that drive each other."""
    x, y, z = fd.SpatialCoordinate(mesh)
    u = fd.as_vector([1 + fd.sin(2 * y), fd.cos(2 * z), fd.exp(x) / 2])
    exact = fd.sin(2 * x + y) * fd.exp(z)
    kappa = fd.Constant(diffusivity)
    source = fd.dot(u, fd.grad(exact)) - kappa * fd.div(fd.grad(exact))
    T = mf.Scalar(mesh, "T", kappa, source, boundaries={SIDES: mf.Value(exact)})
    force = fd.as_vector([0, 0, 5 * (T.field - exact)]) - fd.div(fd.grad(u))
    problem = mf.StokesProblem(mesh, 1, force, {SIDES: mf.Velocity(u)}, scalars=[T])
    flow = mf.solve(problem, order=order)
    return {"scalar": l2(flow.scalars["T"] - exact), "velocity": l2(flow.velocity - u)}


def stratified(mesh: fd.MeshGeometry, rayleigh: float) -> mf.StokesProblem:
    """Return a fluid that is warmer above, and so stays at rest with T = z."""
    T = mf.Scalar(mesh, "T", 1, boundaries={5: mf.Value(0), 6: mf.Value(1)})
    force = (0, 0, fd.Constant(rayleigh) * T.field)
    return mf.NavierStokesProblem(mesh, 1, force, {SIDES: mf.NoSlip()}, scalars=[T])


def stratified_by_taylor_hood(mesh: fd.MeshGeometry, rayleigh: float) -> dict[str, float]:
    """Return the L² norms of u and of T − z for the same problem, by P2, P1 and P2."""
    spaces = [
        fd.VectorFunctionSpace(mesh, "CG", 2),
        *(fd.FunctionSpace(mesh, "CG", k) for k in (1, 2)),
    ]
    W = fd.MixedFunctionSpace(spaces)
    state = fd.Function(W)
    u, p, T = fd.split(state)
    v, q, psi = fd.TestFunctions(W)
    z = fd.SpatialCoordinate(mesh)[2]
    state.sub(2).interpolate(z)
    flow = 2 * fd.inner(fd.sym(fd.grad(u)), fd.grad(v)) + fd.dot(fd.grad(u) * u, v)
    flow -= p * fd.div(v) + q * fd.div(u) + fd.Constant(rayleigh) * T * v[2]
    heat = fd.dot(u, fd.grad(T)) * psi + fd.dot(fd.grad(T), fd.grad(psi))
    level = fd.Constant(1e-8 / rayleigh) * p * q  # It fixes the pressure's constant.
    walls = [fd.DirichletBC(W.sub(0), 0, SIDES), fd.DirichletBC(W.sub(2), z, (5, 6))]
    direct = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
    fd.solve((flow + heat - level) * fd.dx(degree=5) == 0, state, walls, solver_parameters=direct)
    return {"velocity": l2(u), "scalar": l2(T - z)}


def poiseuille(size: float) -> mf.Flow:
    """Return the flow of mean speed 1 at order 2, in a curved pipe of diameter 1 and length 12.

    Its cells are twice as long as they are wide.
    """
    mesh = cases.pipe_mesh(size, 6, curved=True)
    mesh.coordinates.dat.data[:, 0] *= 2
    ends = {"inlet": mf.Inflow(np.pi / 4), "outlet": mf.Pressure(0), "wall": mf.NoSlip()}
    return mf.solve(mf.StokesProblem(mesh, 1, None, ends), order=2)


def graetz(flow: mf.Flow, wall: str, peclet: float = 60) -> float:
    """Return the Nusselt number in `poiseuille`, for a wall with a fixed "value" or "flux".

    All means are weighted by a window over 6 < x < 11. The wall's heat is what the budget of that
    window needs, and the inlet is at the temperature 1.
    """
    kappa = 1 / peclet
    sides = {"inlet": mf.Value(1), "wall": mf.Value(0) if wall == "value" else mf.Flux(-kappa)}
    scalar = mf.Scalar(flow.mesh, "T", kappa, boundaries=sides)
    T = mf.solve(mf.TransportProblem(flow, [scalar])).scalars["T"]
    u = flow.velocity
    x = fd.SpatialCoordinate(flow.mesh)[0]
    window = fd.conditional(abs(x - 8.5) < 2.5, fd.cos(fd.pi * (x - 8.5) / 5) ** 4, 0)
    dx = fd.dx(degree=8)
    ds = fd.ds(degree=8)
    area = fd.assemble(window * ds)
    heat = fd.assemble(fd.dot(u * T - kappa * fd.grad(T), fd.grad(window)) * dx) / area
    bulk = fd.assemble(window * u[0] * T * dx) / fd.assemble(window * u[0] * dx)
    at_wall = 0 if wall == "value" else fd.assemble(window * T * ds) / area
    return heat / (kappa * (bulk - at_wall))


def taylor(flow: mf.Flow, peclet: float = 10) -> float:
    """Return a pulse's effective diffusivity in `poiseuille`, over Taylor and Aris's.

    It is half the rate at which the variance grows, once the pulse has mixed across the pipe.
    """
    kappa = 0.5 / peclet
    x = fd.SpatialCoordinate(flow.mesh)[0]
    pulse = fd.exp(-2 * (x - 2.5) ** 2)
    dye = mf.Scalar(flow.mesh, "dye", kappa, initial=pulse, boundaries={"inlet": mf.Transfer(0)})
    variances = {}
    for later in mf.evolve(mf.TransportProblem(flow, [dye]), dt=0.125, until=3.5):
        c = later.scalars["dye"]
        total, first, second = (fd.assemble(w * c * fd.dx(degree=8)) for w in (1, x, x * x))
        variances[later.time] = second / total - (first / total) ** 2
    return (variances[3.5] - variances[2.5]) / 2 / (kappa * (1 + peclet**2 / 48))


def given_flow(mesh: fd.MeshGeometry, order: int, is_eddy: bool = False) -> mf.Flow:
    """Return a shear flow through the unit cube, or a rigid rotation about its centre."""
    x, y, z = fd.SpatialCoordinate(mesh)
    u = (y + 0.3 * z - 0.65, 0.5 - x, 0.15 - 0.3 * x) if is_eddy else (1 + y, 0.5 + z, x)
    return mf.solve(
        mf.StokesProblem(mesh, 1, None, {SIDES: mf.Velocity(u)}), order=order, rtol=1e-4
    )


def iterations(flow: mf.Flow, diffusivity: float) -> int:
    """Return the Krylov iterations for a scalar with a source and given values in `given_flow`."""
    x, y, _ = fd.SpatialCoordinate(flow.mesh)
    T = mf.Scalar(
        flow.mesh, "T", diffusivity, 1, boundaries={SIDES: mf.Value(fd.sin(3 * x + 5 * y))}
    )
    return mf.solve(mf.TransportProblem(flow, [T])).report.scalar_iterations["T"]


def pulsed_duct(boxes: int, time: fd.Constant, scalar: str | None) -> mf.NavierStokesProblem:
    """Return a pulsating flow at Re 100 that carries nothing, a "plain" or a "limited" dye."""
    mesh = fd.BoxMesh(3 * boxes, boxes, boxes, 3, 1, 1)
    ends = {1: mf.Value(1), 2: mf.Transfer(0)}
    dye = mf.Scalar(mesh, "dye", 1e-3, 0, 0, ends, bounds=(0, 1) if scalar == "limited" else None)
    sides = {1: mf.Inflow(1 + fd.sin(6 * time) / 2), 2: mf.Pressure(), (3, 4, 5, 6): mf.NoSlip()}
    return mf.NavierStokesProblem(mesh, 0.01, None, sides, scalars=[dye] if scalar else [])


def step_seconds(boxes: int, order: int, scalar: str | None) -> dict[str, float]:
    """Return the mean time of the steps 3 to 15 in `pulsed_duct`. It is a job of worker.py."""
    time = fd.Constant(0)
    flows = mf.evolve(pulsed_duct(boxes, time, scalar), dt=0.04, until=0.6, time=time, order=order)
    reports = [flow.report for flow in flows][2:]
    seconds = np.mean([report.seconds for report in reports])
    own = np.mean([report.phases.get("scalars", 0) for report in reports])
    return {"cells": reports[0].cells, "seconds": seconds, "scalar_seconds": own}


def counts(boxes: int, order: int, cases: list[tuple[bool, list[float]]]) -> dict[str, list]:
    """Return the `iterations` for some flows and their diffusivities. It is a job of worker.py."""
    found = []
    for is_eddy, diffusivities in cases:
        flow = given_flow(distorted_cube(boxes), order, is_eddy)
        found += [(is_eddy, kappa, iterations(flow, kappa)) for kappa in diffusivities]
    return {"counts": found}
