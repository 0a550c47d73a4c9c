"""Small flows with every kind of control and of functional, for checks of their gradients.

A case takes its `Controls` and the solver's options, and returns its functionals by name.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import as_vector, dot, dx, exp, sin, sqrt
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    Tape,
    continue_annotation,
    get_working_tape,
    minimize,
    pause_annotation,
    set_working_tape,
    stop_annotating,
)
from pyadjoint.optimization.optimization import SciPyConvergenceError

import mcsflow as mf

RTOL = 1e-11
Functionals = dict[str, Any]


@contextmanager
def annotating() -> Iterator[Tape]:
    with set_working_tape() as tape:
        continue_annotation()
        try:
            yield tape
        finally:
            pause_annotation()


def box(n: int = 2, height: float = 1.0, bend: float = 0.0, **options: Any) -> fd.MeshGeometry:
    """A box with irregular cells. A small `height` stretches them, and a `bend` curves them.

    The side x = 0 stays plane.
    """
    mesh = fd.UnitCubeMesh(n, n, n, **options)
    x = mesh.coordinates.dat.data
    x += 0.8 / n * x * (1 - x) * np.sin(17 * x[:, [1, 2, 0]] + 29 * x[:, [2, 0, 1]] + 1)
    x[:, 2] *= height
    if not bend:
        return mesh
    x, y, z = point = fd.SpatialCoordinate(mesh)
    moved = point + fd.Constant(bend) * as_vector([x * sin(3 * y), x * z, fd.cos(2 * x + y)])
    return fd.Mesh(fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(moved))


def minimised(
    functional: Any, controls: list[fd.Function], bounds: tuple[Any, Any], **options: Any
) -> list[float]:
    """Give the controls what SciPy's L-BFGS-B finds, and return the value of each replay.

    SciPy needs the plain vector of derivatives, which the Riesz map "l2" gives.
    """
    values: list[float] = []
    reduced = ReducedFunctional(
        functional,
        [Control(control, riesz_map="l2") for control in controls],
        eval_cb_post=lambda value, _: values.append(float(value)),
    )
    with stop_annotating():
        try:
            minimize(
                reduced,
                bounds=[(b + np.zeros(len(controls))).tolist() for b in bounds],
                options=options,
            )
        except SciPyConvergenceError as error:
            if "LIMIT" not in str(error):  # of the iterations
                raise
        for function, control in zip(controls, reduced.controls, strict=True):
            function.assign(control.tape_value())
    return values


class Controls:
    """Makes the controls of a case, each with a direction that depends on no numbering.

    With `shape`, the mesh's displacement is the only one.
    """

    def __init__(self, mesh: fd.MeshGeometry, shape: bool = False) -> None:
        self.mesh = mesh
        self.controls: dict[str, Control] = {}
        self.directions: dict[str, fd.Function] = {}
        self.is_open = True
        self.tape = get_working_tape()
        if shape:
            displacement = fd.Function(mesh.coordinates.function_space())
            extents = mesh.comm.allreduce([mesh.coordinates.dat.data_ro.max(axis=0, initial=0)])
            self._add("shape", displacement, 0.1 * np.max(extents, axis=0))
            mesh.coordinates.assign(mesh.coordinates + displacement)
            self.is_open = False

    def number(self, name: str, value: float) -> fd.Function:
        return self._add(
            name, fd.Function(fd.FunctionSpace(self.mesh, "R", 0), val=value), value or 1
        )

    def field(self, name: str, value: float | tuple, family: str = "CG") -> fd.Function:
        """A field that varies by a tenth round the value."""
        make = fd.VectorFunctionSpace if np.ndim(value) else fd.FunctionSpace
        function = fd.Function(make(self.mesh, family, int(family == "CG")))
        function.dat.data[:] = value * (1 + self._wave(function, 0.0) / 10)
        return self._add(name, function, abs(np.array(value)).max() or 1)

    def _wave(self, function: fd.Function, phase: float) -> np.ndarray:
        with stop_annotating():
            space = fd.VectorFunctionSpace(
                self.mesh, function.ufl_element().family(), function.ufl_element().degree()
            )
            x = fd.Function(space).interpolate(fd.SpatialCoordinate(self.mesh)).dat.data_ro
        waves = np.sin(x @ [[3, 7, 2], [5, 2, 9], [4, 6, 3]] + phase + np.arange(3))
        return waves if function.ufl_shape else waves[:, 0]

    def _add(self, name: str, function: fd.Function, size: Any) -> fd.Function:
        if self.is_open:
            direction = fd.Function(function.function_space())
            is_real = function.ufl_element().family() == "Real"
            wave = 1 if is_real else 0.3 + self._wave(function, 1.0 + len(self.controls))
            direction.dat.data[:] = size * wave
            self.controls[name] = Control(function)
            self.directions[name] = direction
        return function

    def reduced(self, functional: Any) -> ReducedFunctional:
        return ReducedFunctional(functional, list(self.controls.values()), tape=self.tape)

    def moved(self, steps: dict[str, float]) -> list[fd.Function]:
        """The controls' first values, with some moved along their directions."""
        values = [control.control.copy(deepcopy=True) for control in self.controls.values()]
        for name, value in zip(self.controls, values, strict=True):
            value.dat.data[:] += steps.get(name, 0.0) * self.directions[name].dat.data_ro
        return values

    def slopes(self, functional: Any) -> dict[str, float]:
        """The adjoint's derivative along each direction, at the tape's present values."""
        gradients = self.reduced(functional).derivative()
        pairs = zip(self.directions.items(), gradients, strict=True)
        return {name: direction.dat.inner(gradient.dat) for (name, direction), gradient in pairs}

    def differences(self, functional: Any, step: float = 1e-4) -> dict[str, float]:
        """The same by central differences of replays."""
        reduced = self.reduced(functional)
        return {
            name: (reduced(self.moved({name: step})) - reduced(self.moved({name: -step})))
            / 2
            / step
            for name in self.controls
        }


def functionals(flow: mf.Flow) -> Functionals:
    """One of each kind. The sides 1 and 2 are at the ends in x, and the others are walls."""
    x, y, z = fd.SpatialCoordinate(flow.mesh)
    found = {
        "velocity": fd.assemble((1 + y) * (flow.velocity**2 + flow.velocity[1]) * dx(degree=5)),
        "pressure": fd.assemble((1 + z) * (flow.pressure + 1) ** 2 * dx(degree=5)),
        "flux": flow.flux(2),
        "mean pressure": flow.mean_pressure(1),
        "force": flow.force((3, 5))[0],
        "torque": flow.torque((1, 4, 6), about=(0.2, 0.1, 0.3))[1],
        "dissipation": flow.dissipation,
    }
    for name, T in flow.scalars.items():
        found[name] = fd.assemble((1 + x) * T**2 * dx(degree=5))
        found[f"flux of {name}"] = flow.flux((2, 5), name)
    return found


def combined(functionals: Functionals) -> Any:
    """Their sum, in which each has about the size 1."""
    terms = enumerate(functionals.values())
    return sum((1 + k / 7) / (abs(float(J)) or 1) * J for k, J in terms if abs(float(J)) > 1e-10)


def _conditions(c: Controls) -> dict:
    return {
        1: mf.Inflow(c.number("rate", 0.7)),
        2: mf.Pressure(c.field("pressure", 2.0)),
        3: mf.Slip(c.field("slip length", 0.2)),
        4: mf.NoSlip(),
        5: mf.Velocity(c.field("velocity", (0.5, 0.2, 0.1))),
        6: mf.Traction(c.field("traction", (0.5, 0.3, -1))),
    }


def brinkman(c: Controls, **options: Any) -> Functionals:
    viscosity = exp(c.field("viscosity", 0.5))
    force = c.field("force", (1, 2, 3))
    drag = c.field("drag", 5.0, "DG")
    problem = mf.StokesProblem(c.mesh, viscosity, force, _conditions(c), drag=drag)
    return functionals(mf.solve(problem, rtol=RTOL, **options))


def closed(c: Controls, **options: Any) -> Functionals:
    """Nothing but the viscous term, and a pressure without a level."""
    x, y, z = fd.SpatialCoordinate(c.mesh)
    stream = mf.Velocity(c.number("speed", 1.0) * as_vector([1 + y * z, x * x, 1 - y]))
    force = c.field("force", (1, 2, 3))
    viscosity = c.field("viscosity", 0.5, "DG")
    problem = mf.StokesProblem(c.mesh, viscosity, force, {(1, 2, 3, 4, 5, 6): stream})
    return functionals(mf.solve(problem, rtol=RTOL, **options))


def inertial(c: Controls, **options: Any) -> Functionals:
    """Fluid enters between two pressures and an outlet, so that the backflow term acts."""
    beta = c.field("extra", 0.5)
    sides = {
        1: mf.Pressure(c.number("pressure", 6.0)),
        2: mf.Resistance(c.number("resistance", 3.0), c.number("far pressure", 0.5)),
        (3, 4): mf.NoSlip(),
        5: mf.Velocity(c.field("velocity", (0.5, 0.2, 0.3))),
        6: mf.Traction((0, 0, -3)),
    }
    problem = mf.NavierStokesProblem(
        c.mesh,
        c.number("viscosity", 0.2),
        None,
        sides,
        density=c.number("density", 1.5),
        extra=lambda u, v: beta * sqrt(dot(u, u)) * dot(u, v) * dx,
    )
    return functionals(mf.solve(problem, rtol=RTOL, **options))


def thinning(c: Controls, **options: Any) -> Functionals:
    law = mf.CarreauYasuda(
        c.field("at rest", 2.0), 0.1, c.number("time", 1.5), c.number("index", 0.5)
    )
    sides = {
        1: mf.Inflow(c.number("rate", 0.7)),
        2: mf.Pressure(),
        3: mf.Slip(c.number("slip length", 0.2)),
        (4, 5, 6): mf.NoSlip(),
    }
    return functionals(mf.solve(mf.StokesProblem(c.mesh, law, None, sides), rtol=RTOL, **options))


def layered(c: Controls, **options: Any) -> Functionals:
    """For the mesh of `layered_pipe.py`."""
    outlet = mf.Resistance(c.number("resistance", 3.0))
    sides = {"inlet": mf.Inflow(c.number("rate", 0.1)), "outlet": outlet, "wall": mf.NoSlip()}
    problem = mf.NavierStokesProblem(c.mesh, c.field("viscosity", 0.02), None, sides)
    flow = mf.solve(problem, rtol=RTOL, **options)
    return {
        "velocity": fd.assemble(flow.velocity**2 * dx),
        "mean pressure": flow.mean_pressure("inlet"),
        "force": flow.force("wall")[2],
        "dissipation": flow.dissipation,
    }


def _scalars(c: Controls, in_time: bool = True) -> tuple[mf.Scalar, mf.Scalar]:
    """A temperature that acts on the flow, and a solute that reacts at it."""
    sides = {
        1: mf.Value(c.field("inlet value", 0.3)),
        2: mf.Transfer(0, 0.1),
        5: mf.Flux(c.number("heating", 1.0)),
        6: mf.Transfer(c.number("transfer", 2.0), 0.2),
    }
    initial = c.field("initial temperature", 0.5) if in_time else 0.5
    T = mf.Scalar(c.mesh, "temperature", c.field("diffusivity", 0.4), 0, initial, sides)
    k = c.field("reaction", 0.8, "DG")
    inlet = {1: mf.Value(1), 2: mf.Transfer(0, 0.5)}
    return T, mf.Scalar(c.mesh, "solute", 0.1, lambda s: -k * T.field * s**2, 1, inlet)


def heated(c: Controls, **options: Any) -> Functionals:
    T, solute = _scalars(c, in_time=False)
    sides = {
        1: mf.Inflow(c.number("rate", 0.7), "plug"),
        2: mf.Pressure(),
        (3, 4, 5, 6): mf.NoSlip(),
    }
    force = (0, 0, c.number("buoyancy", 8.0) * T.field)
    problem = mf.NavierStokesProblem(c.mesh, 0.3 * exp(-T.field), force, sides, scalars=[T, solute])
    return functionals(mf.solve(problem, rtol=RTOL, **options))


def _in_time(flows: Iterator[mf.Flow], after_step: Callable[[], None]) -> Functionals:
    sums: Functionals = {}
    for flow in flows:
        sums = {name: sums.get(name, 0) + J for name, J in functionals(flow).items()}
        after_step()
    return sums


def pulsing(
    c: Controls, dt: float = 0.05, after_step: Callable = lambda: None, **options: Any
) -> Functionals:
    amplitude = c.number("amplitude", 0.7)
    names = {"proximal": 1.0, "capacitance": 0.05, "distal": 4.0}
    sides = {
        1: mf.Inflow(lambda t: amplitude * (1 + np.sin(9 * t)), "womersley"),
        2: mf.Windkessel(*(c.number(name, value) for name, value in names.items())),
        (3, 4, 5): mf.NoSlip(),
        6: mf.Windkessel(2, 0.1, 3, start=c.number("start", 5.0)),
    }
    viscosity = c.number("viscosity", 0.2)
    problem = mf.NavierStokesProblem(
        c.mesh, viscosity, None, sides, density=c.number("density", 1.5)
    )
    initial = c.field("initial velocity", (0.6, 0.2, 0.3))
    flows = mf.evolve(problem, dt=dt, until=3.5 * dt, initial=initial, rtol=RTOL, **options)
    return _in_time(flows, after_step)


def warming(c: Controls, **options: Any) -> Functionals:
    """A fluid with a law and without convection, which goes on from a steady flow."""
    T, solute = _scalars(c)
    time = fd.Constant(0.0)
    sides = {
        1: mf.Inflow(c.number("rate", 0.7) * (1 + time), "plug"),
        2: mf.Pressure(),
        (3, 4, 5, 6): mf.NoSlip(),
    }
    law = mf.PowerLaw(0.3, c.number("index", 0.7))
    steady = mf.solve(mf.StokesProblem(c.mesh, law, None, sides), rtol=RTOL, **options)
    problem = mf.StokesProblem(c.mesh, law, (0, 0, 8 * T.field), sides, scalars=[T, solute])
    flows = mf.evolve(problem, dt=0.1, until=0.3, time=time, initial=steady, rtol=RTOL, **options)
    return _in_time(flows, lambda: None)


def carried(c: Controls, **options: Any) -> Functionals:
    """Scalars in a flow that was computed first: steady, and then in time."""
    sides = {
        1: mf.Inflow(c.number("rate", 0.7), "plug"),
        2: mf.Pressure(),
        (3, 4, 5, 6): mf.NoSlip(),
    }
    flow = mf.solve(mf.StokesProblem(c.mesh, 1, None, sides), rtol=RTOL, **options)
    problem = mf.TransportProblem(flow, _scalars(c))
    steady = functionals(mf.solve(problem, rtol=RTOL))
    later = _in_time(mf.evolve(problem, dt=0.1, until=0.3, rtol=RTOL), lambda: None)
    return {name: steady[name] + later[name] for name in steady}
