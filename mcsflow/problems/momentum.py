"""The equations at any state of the flow: their residual, and its derivative."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from mcsflow.flows.scales import greatest_speed
from mcsflow.methods.choice import Method, Viscous
from mcsflow.methods.friction import Drag
from mcsflow.methods.inertia import Inertia
from mcsflow.methods.operators import ABlock, add_gradient, outflows
from mcsflow.methods.shear import Strain, StrainGauge, Thinning
from mcsflow.methods.spaces import NORMAL, Spaces
from mcsflow.methods.terms import Sums, Term, a_block
from mcsflow.problems.backflow import backflow_shares
from mcsflow.problems.equations import Equations, other_terms
from mcsflow.problems.loads import Loads
from mcsflow.problems.materials import exponents, materials_of, trial_rate, viscosities
from mcsflow.problems.model import Model
from mcsflow.problems.outlets import Outlets

LEAST_RATE = 1e-5  # of the typical shear rate: a law is taken no lower


@dataclass(frozen=True, eq=False)
class State:
    """The unknowns of the owned facets, zero where fixed, of the owned cells, and of all outlets.

    A residual has the same three parts: of the momentum, the divergence and the outlets' relation.
    """

    x: np.ndarray
    p: np.ndarray
    outlets: np.ndarray

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.x, self.p, self.outlets))

    def plus(self, other: "State", factor: float = 1.0) -> "State":
        return State(*(a + factor * b for a, b in zip(self, other, strict=True)))


@dataclass(frozen=True, eq=False)
class TimeStep:
    """A step to `time`, where a value's derivative is `frequency` times itself, less `earlier`.

    Attributes:
        earlier, capacitors: that part for the unknowns, and for the outlets' capacitors.
        wind: the unknowns that convect.
        dissipation: the last step's.
        rate: the greatest typical shear rate so far.
    """

    time: float
    frequency: float
    earlier: np.ndarray
    capacitors: np.ndarray
    wind: np.ndarray
    dissipation: float
    rate: float


@dataclass(frozen=True, eq=False)
class Point:
    """The equations at a state, their A-block, and what they lack there.

    `forces` is f, and `resistance` is A times the unknowns with their boundary values. `rates` are
    those at which a law was taken, if it follows the `strain`.
    """

    state: State
    equations: Equations
    block: ABlock
    forces: np.ndarray
    resistance: np.ndarray
    residual: State
    strain: Strain | None
    rates: np.ndarray | float


class Momentum:
    """A model's equations, steady or for one time step. `pose` reads the data. Collective."""

    def __init__(self, model: Model, stabilised: bool, grad_div: float) -> None:
        self.model, self.topology, self.spaces = model, model.topology, Spaces(model.topology.mesh)
        self.stabilised, self.grad_div = stabilised, grad_div
        self.loads, self.outlets, self.sums = Loads(model), Outlets(model), Sums(model.topology)

    def pose(self, method: Method, step: TimeStep | None = None) -> None:
        self.method, self.step, self.materials = method, step, materials_of(self.model)
        self.load = self.loads.evaluate(self.materials, step.time if step else 0.0)
        self.gauge = None if self.model.shear_rate is None else StrainGauge(self.topology, method)
        self.relation = self.outlets.relation(*((step.frequency, step.capacitors) if step else ()))
        if step:
            force = self.load.force + self.momenta(step.earlier)[:, NORMAL]
            self.load = replace(self.load, force=force)

    def momenta(self, x: np.ndarray) -> np.ndarray:
        """(density u, v)."""
        return a_block(self.topology, [self._mass(1.0)]).product(x)

    def _mass(self, frequency: float) -> Term:
        density = self.materials.density
        return Drag(self.spaces, np.full(len(self.topology.volumes), density * frequency))

    def rest(self) -> State:
        x = np.zeros((self.topology.facets.owned, 6))
        return State(x, np.zeros_like(self.topology.volumes), self.relation.offset)

    def at(self, state: State, rate: float | None = None) -> Point:
        """With a `rate`, a law is taken there, and steady flow has no convection."""
        model, whole = self.model, self.load.lift(self.topology, state.x)
        materials, strain = self.materials, None
        rates: np.ndarray | float = rate or 1.0
        if self.gauge:
            if rate is None:
                strain = self.gauge(whole)
                floor = LEAST_RATE * self.typical_rate(whole, strain) or trial_rate(model)
                rates = np.maximum(strain.rates, floor)
            materials = replace(materials, viscosity=viscosities(model, rates))
        viscous = Viscous(self.spaces, self.method, 2 * materials.viscosity, self.grad_div)
        others = other_terms(model, materials, viscous, self.stabilised)
        inertia = () if rate and not self.step else self._inertia(whole)
        equations = Equations(
            model, materials, self.load, viscous, others, self.stabilised, inertia=inertia
        )
        block, forces = self.sums(equations.terms), equations.forces()
        resistance = block.product(whole)
        residual = State(forces - resistance, 0 * state.p, self.relation.offset)
        residual = residual.plus(self.coupling(replace(state, x=whole)), -1)
        return Point(state, equations, block, forces, resistance, residual, strain, rates)

    def typical_rate(self, whole: np.ndarray, strain: Strain) -> float:
        """The shear rate's root mean square, but no less than round-off or the run suggest."""
        topology = self.topology
        energy, volume = topology.comm.allreduce(
            np.array([strain.energies.sum(), topology.volumes.sum()])
        )
        least = 0.1 * greatest_speed(topology, whole) / topology.diameter
        return float(max((2 * energy / volume) ** 0.5, least, self.step.rate if self.step else 0))

    def _inertia(self, whole: np.ndarray) -> tuple[Term, ...]:
        step, density = self.step, self.materials.density
        if not self.model.convects:
            return (self._mass(step.frequency),) if step else ()
        wind, frequency = (step.wind, step.frequency) if step else (whole, 0.0)
        shares = backflow_shares(
            self.model, wind, 0.9 * step.dissipation / density if step else np.inf
        )
        return (Inertia(self.spaces, density, frequency, wind, shares, self.model.given_velocity),)

    def coupling(self, state: State) -> State:
        """The left sides of the equations, all but A x."""
        f = np.zeros_like(state.x)
        add_gradient(self.topology, -state.p, f)
        self.outlets.add_loads(-state.outlets, f)
        mismatch = state.outlets - self.relation.resistance * self.outlets.fluxes(state.x)
        return State(f, -outflows(self.topology, state.x).sum(axis=1), mismatch)

    def derivative(self, point: Point, frequency: float, before: Strain | None) -> Equations:
        """Newton's linearisation, with the `frequency` of a step in pseudo-time.

        Where a thinning fluid's strain is unlike that of the iterate `before`, Newton's method
        would overshoot, and the matrix tends to Picard's.
        """
        equations, strain = point.equations, point.strain
        if strain:
            rates = np.asarray(point.rates)
            slopes = exponents(self.model, rates, equations.materials.viscosity)
            trust = np.where(slopes < 0, strain.likeness(before) if before else 0, 1)
            thinning = Thinning(
                strain, equations.viscous.nu, slopes * trust * (rates == strain.rates)
            )
            equations = replace(equations, others=[*equations.others, thinning])
        if self.step or not equations.inertia:
            return equations
        newtons = replace(cast(Inertia, equations.inertia[0]), frequency=frequency, is_newtons=True)
        return replace(equations, inertia=(newtons,))
