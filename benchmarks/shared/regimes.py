"""One small problem for each regime in which the solver works differently, and its iterations.

    krylov, newton = REGIMES["contrast"]()
    krylov, newton = REGIMES["contrast hdg"]({"grad_div": 1.0})

A name is that of the regime, followed by those of a variant. The method is MCS, or HDG if the name
ends in "hdg". Only mcsflow's public interface is used, so that releases can be compared.
tests/solvers/test_iteration_counts.py holds the counts.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import cases
import convection
import firedrake as fd
import fluids
import numpy as np
import transport_cases

import mcsflow as mf

Parameters = Mapping[str, Any] | None


class Iterations(NamedTuple):
    """All Krylov iterations and all Newton iterations of a solve, or of all time steps of a run."""

    krylov: int
    newton: int


Regime = Callable[..., Iterations]
"""A function of optional `solver_parameters`, which builds a problem and solves it. Collective."""

BLOOD = mf.CarreauYasuda(0.056, 0.00345, 3.313, 0.3568)


def _krylov(report: mf.Report) -> int:
    """Return the Krylov iterations of the flow and of its scalars."""
    return report.iterations + sum(report.scalar_iterations.values())


def steady(
    make: Callable[[], mf.StokesProblem],
    method: str = "mcs",
    order: int = 1,
    defaults: Parameters = None,
) -> Regime:
    """Return the regime that solves `make()`. The caller's solver parameters replace `defaults`."""

    def run(solver_parameters: Parameters = None) -> Iterations:
        parameters = {**(defaults or {}), **(solver_parameters or {})}
        report = mf.solve(make(), method, order=order, solver_parameters=parameters).report
        return Iterations(_krylov(report), report.newton_steps)

    return run


def in_time(
    make: Callable[[fd.Constant], mf.StokesProblem],
    dt: float,
    time_steps: int,
    method: str = "mcs",
    order: int = 1,
    **more: Any,
) -> Regime:
    """Return the regime that takes `time_steps` steps of `make(time)` from rest."""

    def run(solver_parameters: Parameters = None) -> Iterations:
        time = fd.Constant(0)
        flows = mf.evolve(
            make(time),
            method,
            dt=dt,
            until=time_steps * dt,
            time=time,
            order=order,
            solver_parameters=solver_parameters,
            **more,
        )
        reports = [flow.report for flow in flows]
        return Iterations(
            krylov=sum(map(_krylov, reports)),
            newton=sum(report.newton_steps for report in reports),
        )

    return run


def cube(level: int) -> mf.StokesProblem:
    """Return the paper's example on one of its meshes."""
    return mf.paper.problem(mf.paper.mesh(level))


def slivers() -> mf.StokesProblem:
    """Return the lid-driven cavity on a mesh with slivers: flat cells with no common direction.

    Eight inner vertices, none a neighbour of another, go 95% of the way to the next vertex.
    """
    mesh = fd.UnitCubeMesh(8, 8, 8)
    points = mesh.coordinates.dat.data
    indices = np.rint(8 * points).astype(int)
    moved = (indices % 4 == 2).all(axis=1)
    axes = indices[moved].sum(axis=1) // 4 % 3
    points[moved] += 0.95 / 8 * np.eye(3)[axes]
    return cases.cavity(mesh)


def two_outlets(
    kind: type[mf.StokesProblem], viscosity: float, flow_rate: Any, first: Any, second: Any
) -> mf.StokesProblem:
    """Return the flow through a unit cube, from an inlet to two outlets with these conditions."""
    sides = {1: mf.Inflow(flow_rate), 2: first, 4: second, (3, 5, 6): mf.NoSlip()}
    return kind(fd.UnitCubeMesh(6, 6, 6), viscosity, None, sides)


def resistances(resistance: float) -> mf.StokesProblem:
    """Return Stokes flow into two outlets, of which the second has three times the resistance."""
    outlets = mf.Resistance(resistance), mf.Resistance(3 * resistance)
    return two_outlets(mf.StokesProblem, 1.0, 1.0, *outlets)


def plug() -> mf.StokesProblem:
    """Return plug flow between slipping walls, which only a resistance holds."""
    sides = {1: mf.Pressure(6), 2: mf.Resistance(3), (3, 4, 5, 6): mf.Slip()}
    return mf.StokesProblem(fd.BoxMesh(8, 4, 4, 2, 1, 1), boundaries=sides)


def pulse(time: fd.Constant, kind: type[mf.StokesProblem]) -> mf.StokesProblem:
    """Return a pulse of the flow rate sin 3t into two Windkessels, at a viscosity of 0.01."""
    outlets = mf.Windkessel(1, 0.1, 10), mf.Windkessel(3, 0.03, 30)
    return two_outlets(kind, 0.01, fd.sin(3 * time), *outlets)


def channel(law: Any, gradient: float = 1.0, layers: int = 12) -> mf.StokesProblem:
    """Return a generalised Newtonian fluid under a pressure gradient, between plates 1 apart."""
    mesh = fd.BoxMesh(3, 3, layers, 3 / layers, 3 / layers, 1)
    ends = {1: mf.Pressure(gradient * 3 / layers), 2: mf.Pressure(0)}
    return mf.StokesProblem(mesh, law, None, {**ends, (3, 4): mf.Slip(), (5, 6): mf.NoSlip()})


def dyed_cavity(source: Any) -> mf.StokesProblem:
    """Return the lid-driven cavity, with a dye that comes from its lid."""
    mesh = fd.UnitCubeMesh(6, 6, 6)
    dye = mf.Scalar(mesh, "dye", 1e-3, source, boundaries={6: mf.Value(1), 5: mf.Value(0)})
    sides = {6: mf.Velocity((1, 0, 0)), (1, 2, 3, 4, 5): mf.NoSlip()}
    return mf.StokesProblem(mesh, boundaries=sides, scalars=[dye])


# These are solved by both methods.
_STEADY: dict[str, Callable[[], mf.StokesProblem]] = {
    "cube": lambda: cube(2),
    "duct": lambda: cases.duct(3, 40),
    "duct inflow": lambda: cases.fed_duct(3, 40),
    "junction": lambda: cases.junction(0.3),
    "particle": lambda: cases.particle(0.3),
    "contrast": lambda: cases.inclusions(14, 1e4),
    "slit": lambda: cases.slit(100)[0],
    "slit wall layers": lambda: cases.wall_layers(100)[0],
    "slit long duct": lambda: cases.long_duct(500)[0],
    "slivers": slivers,
    "drag": lambda: cases.brinkman_channel(12, 1e2)[0],
    "drag darcy": lambda: cases.brinkman_channel(12, 1e8)[0],
    "outlets": lambda: resistances(10),
    "law": lambda: channel(mf.PowerLaw(1, 0.3)),
}

REGIMES: dict[str, Regime] = {
    **{name: steady(make) for name, make in _STEADY.items()},
    **{f"{name} hdg": steady(make, "hdg") for name, make in _STEADY.items()},
    "outlets stiff": steady(lambda: resistances(1e9)),
    "plug": steady(plug),
    "cavity": steady(lambda: fluids.cavity(8, 1000, grading=0.4)),
    "cavity hdg": steady(lambda: fluids.cavity(6, 1000, grading=0.4), "hdg"),
    "cylinder": steady(lambda: fluids.cylinder(fluids.cylinder_mesh(0.025), 0.45)),
    "jet": steady(lambda: fluids.nozzle(fluids.nozzle_mesh(1.5))),
    "law thickening": steady(lambda: channel(mf.PowerLaw(1, 1.5))),
    "law carreau": steady(lambda: channel(BLOOD, 0.05)),
    "time": in_time(lambda time: pulse(time, mf.NavierStokesProblem), 0.05, 6),
    "time hdg": in_time(lambda time: pulse(time, mf.NavierStokesProblem), 0.05, 6, "hdg"),
    "time tolerance": in_time(
        lambda time: pulse(time, mf.NavierStokesProblem), 0.2, 2, tolerance=3e-3
    ),
    "time long steps": in_time(lambda _: fluids.cavity(5, 1000), 20, 4),
    "time stokes": in_time(lambda time: pulse(time, mf.StokesProblem), 0.05, 6),
    "scalar": steady(lambda: dyed_cavity(0)),
    "scalar reaction": steady(lambda: dyed_cavity(lambda c: -(c**2))),
    "scalar time": in_time(lambda time: transport_cases.pulsed_duct(3, time, "plain"), 0.04, 6),
    "buoyancy": steady(lambda: convection.heated_cube(fd.UnitCubeMesh(4, 4, 4), 1e4)),
    "order 2": steady(lambda: cube(1), order=2),
    "order 2 hdg": steady(lambda: cube(1), "hdg", order=2),
    "order 2 paper": steady(lambda: cube(1), order=2, defaults={"velocity_coarse_space": "paper"}),
    "order 2 convection hdg": steady(lambda: fluids.cavity(3, 100), "hdg", order=2),
    "order 2 law": steady(lambda: channel(mf.PowerLaw(1, 0.5), layers=4), order=2),
}
