"""The equations at any state of the flow: their residual, and its derivative."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import firedrake as fd
import numpy as np

from mcsflow.discretisation.forms import inside
from mcsflow.discretisation.operators.a_block import ABlock, add_gradient, outflows
from mcsflow.discretisation.speeds import greatest_speed
from mcsflow.physics.backflow import backflow_shares
from mcsflow.physics.linearisation import Equations, other_terms
from mcsflow.physics.loads import Loads
from mcsflow.physics.outlets import Outlets
from mcsflow.physics.term import OperatorCache, Term
from mcsflow.physics.terms.convection import Convection
from mcsflow.physics.terms.drag import Drag
from mcsflow.physics.terms.viscous import Method, Viscous
from mcsflow.physics.viscosity_jacobian import ShearRate, Strain, ViscosityJacobian
from mcsflow.problems.materials import exponents, materials_of, trial_rate, viscosities
from mcsflow.problems.model import Model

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
    """A step to `time`, where a value's derivative is `shift` times itself, less `earlier`.

    Attributes:
        earlier, capacitors: that part for the unknowns, and for the outlets' capacitors.
        wind: the unknowns that convect, or None if those are the new ones.
        dissipation: the last step's.
        rate: the greatest typical shear rate so far.
    """

    time: float
    shift: float
    earlier: np.ndarray
    capacitors: np.ndarray
    wind: np.ndarray | None
    dissipation: float
    rate: float


@dataclass(frozen=True, eq=False)
class Linearisation:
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


class FlowEquations:
    """A model's equations, steady or for one time step. `pose` reads the data. Collective."""

    def __init__(self, model: Model, stabilised: bool, grad_div: float) -> None:
        self.model = model
        self.topology = model.topology
        self.dofs = model.dofs
        self.spaces = model.dofs.spaces
        self.stabilised = stabilised
        self.grad_div = grad_div
        self.loads = Loads(model)
        self.outlets = Outlets(model)
        self.sums = OperatorCache(model.dofs)
        self.gauge: ShearRate | None = None

    def pose(self, method: Method, step: TimeStep | None = None) -> None:
        self.method = method
        self.step = step
        self.materials = materials_of(self.model)
        self.load = self.loads.evaluate(self.materials, step.time if step else 0.0)
        if self.model.shear_rate is not None and (self.dofs.order == 1 or self.gauge is None):
            self.gauge = ShearRate(self.dofs, method)  # At order 2 it depends on no data.
        self.relation = self.outlets.relation(*((step.shift, step.capacitors) if step else ()))
        if step:
            self.load = self.load.plus(*self.momenta(step.earlier))

    @property
    def wind_follows(self) -> bool:
        """Whether the flow that is sought also convects."""
        return self.model.convects and (self.step is None or self.step.wind is None)

    @property
    def is_linear(self) -> bool:
        return self.gauge is None and not self.wind_follows

    def momenta(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(density u, v), as `FacetDofs.load` gives it."""
        u = self.dofs.velocity(x)
        v = fd.TestFunction(self.spaces.velocity)
        density = fd.Constant(self.materials.density)
        return self.dofs.load(inside(self.spaces, density * fd.dot(u, v), 2))

    def _mass(self, shift: float) -> Term:
        density = self.materials.density
        return Drag(self.spaces, np.full(len(self.topology.volumes), density * shift))

    def rest(self) -> State:
        return State(self.dofs.zeros(), np.zeros_like(self.topology.volumes), self.relation.offset)

    def at(self, state: State, rate: float | None = None) -> Linearisation:
        """With a `rate`, a law is taken there, and steady flow has no convection."""
        model = self.model
        whole = self.load.lift(self.topology, state.x)
        materials = self.materials
        strain = None
        rates: np.ndarray | float = rate or 1.0
        if self.gauge:
            if rate is None:
                strain = self.gauge(whole)
                floor = LEAST_RATE * self.typical_rate(whole, strain) or trial_rate(model)
                rates = np.maximum(strain.rates, floor)
            materials = replace(materials, samples=viscosities(model, rates))
        viscous = Viscous(
            self.spaces,
            self.method,
            2 * materials.viscosity,
            self.grad_div,
            variation=materials.variation,
        )
        others = other_terms(model, materials, viscous, self.stabilised)
        inertia = () if rate and not self.step else self._inertia(whole)
        equations = Equations(
            model, materials, self.load, viscous, others, self.stabilised, inertia=inertia
        )
        block = self.sums(equations.terms)
        forces = equations.forces()
        resistance = block.product(whole)
        residual = State(forces - resistance, 0 * state.p, self.relation.offset)
        residual = residual.plus(self.coupling(replace(state, x=whole)), -1)
        return Linearisation(state, equations, block, forces, resistance, residual, strain, rates)

    def typical_rate(self, whole: np.ndarray, strain: Strain) -> float:
        """The shear rate's root mean square, but no less than round-off or the run suggest."""
        topology = self.topology
        energies = topology.volumes @ strain.squares
        energy, volume = topology.comm.allreduce(
            np.array([energies.mean(), topology.volumes.sum()])
        )
        least = 0.1 * greatest_speed(self.dofs, whole) / topology.diameter
        return float(max((2 * energy / volume) ** 0.5, least, self.step.rate if self.step else 0))

    def _inertia(self, whole: np.ndarray) -> tuple[Term, ...]:
        step = self.step
        density = self.materials.density
        if not self.model.convects:
            return (self._mass(step.shift),) if step else ()
        wind = whole if step is None or step.wind is None else step.wind
        shift = step.shift if step else 0.0
        shares = backflow_shares(
            self.model, wind, 0.9 * step.dissipation / density if step else np.inf
        )
        return (Convection(self.dofs, density, shift, wind, shares, self.model.given_velocity),)

    def coupling(self, state: State) -> State:
        """The left sides of the equations, all but A x."""
        f = np.zeros_like(state.x)
        add_gradient(self.topology, -state.p, f)
        self.outlets.add_loads(-state.outlets, f)
        mismatch = state.outlets - self.relation.resistance * self.outlets.fluxes(state.x)
        return State(f, -outflows(self.topology, state.x).sum(axis=1), mismatch)

    def derivative(self, point: Linearisation, shift: float, before: Strain | None) -> Equations:
        """Newton's linearisation, with the `shift` of a step in pseudo-time.

        Where a thinning fluid's strain is unlike that of the iterate `before`, Newton's method
        would overshoot, and the matrix tends to Picard's. So it does in a cell of order 2 whose
        viscosity varies steeply, where the derivative is inexact.
        """
        equations = point.equations
        strain = point.strain
        if strain:
            rates = np.asarray(point.rates)
            slopes = exponents(self.model, rates, equations.materials.samples)
            trust = np.where(slopes < 0, strain.alignment(before) if before else 0, 1)
            if (variation := equations.materials.variation) is not None:
                steep = abs(variation).max(axis=1, keepdims=True)
                trust = np.where(slopes < 0, trust / (1 + steep**4), 1)
            thinning = ViscosityJacobian(
                cast(ShearRate, self.gauge),
                strain,
                2 * equations.materials.taken,
                slopes * trust * (rates == strain.rates),
            )
            equations = replace(equations, others=[*equations.others, thinning])
        if not self.wind_follows:
            return equations
        inertia = cast(Convection, equations.inertia[0])
        newtons = replace(inertia, shift=inertia.shift + shift, is_newtons=True)
        return replace(equations, inertia=(newtons,))
