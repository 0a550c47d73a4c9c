"""All scalars of a problem: the order in which they are solved, and one solve of them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from graphlib import TopologicalSorter

import firedrake as fd
import numpy as np
from scipy.sparse.csgraph import shortest_path

from mcsflow.common.errors import InputError
from mcsflow.common.parallel import largest, warn
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.meshes.cellwise import cell_values
from mcsflow.physics.time_step import TimeStep
from mcsflow.problems.materials import require
from mcsflow.problems.scalar_model import ScalarModel
from mcsflow.problems.scalars import Field
from mcsflow.solvers.convergence import Goal
from mcsflow.solvers.options import Options
from mcsflow.transport import limiter
from mcsflow.transport.advection import Advection
from mcsflow.transport.equations import ScalarEquations
from mcsflow.transport.linear import PREFIX, ScalarLinearSolver
from mcsflow.transport.load_derivative import LoadDerivative
from mcsflow.transport.openings import check_inflow
from mcsflow.transport.solver import solve_scalars
from mcsflow.transport.space import ScalarSpace
from mcsflow.transport.terms import ScalarTerms

Values = dict[str, np.ndarray]
"""The values of each scalar, by its name."""

GIBBS = 0.25  # of the range. The means beside a front leave their bounds by less.
LEAST_PECLET = 1e-8  # A slower inflow, such as the round-off in a fluid at rest, brings nothing.


class Group:
    """Scalars that are solved together, and their linear solver."""

    def __init__(self, members: Sequence[ScalarTerms], options: Options) -> None:
        self.members = members
        self.space = members[0].space
        self.names = [terms.model.name for terms in members]
        self.linear = ScalarLinearSolver(self.space, len(members), options)
        self.load_derivative = LoadDerivative(self.space, [terms.model.field for terms in members])

    def solver_for(self, equations: ScalarEquations, transpose: bool) -> ScalarLinearSolver:
        """The solver, ready for the Jacobian of the equations' last residual or its transpose."""
        linear = self.transposed if transpose else self.linear
        if not linear.holds(equations):
            sizes = self.linear.sizes
            with linear.options.inserted(PREFIX):
                linear.take(equations, 1 / sizes if transpose else sizes)
        return linear

    @cached_property
    def transposed(self) -> ScalarLinearSolver:
        return ScalarLinearSolver(self.space, len(self.members), self.linear.options, True)


class ScalarSystem:
    """What is kept of the scalars from one solve or time step to the next. Collective.

    `of_flow` has the Functions on which the flow depends.

    Attributes:
        active: the scalars that act on the flow, directly or through others, or None.
        passive: the groups of the others, each after those on which it depends.
    """

    def __init__(
        self,
        dofs: FacetDofs,
        scalars: Sequence[ScalarModel],
        of_flow: Collection[fd.Function],
        options: Options,
    ) -> None:
        self.space = ScalarSpace(dofs)
        self.advection = Advection(self.space)
        self.wind = fd.Function(dofs.spaces.velocity)
        self.terms = {s.name: ScalarTerms(s, self.space, self.wind) for s in scalars}
        active, *passive = (
            Group([self.terms[scalars[i].name] for i in members], options) if members else None
            for members in _groups(scalars, of_flow)
        )
        self.active = active
        self.passive = [group for group in passive if group]
        self.warned: set[str] = set()

    def initial(self, known: Mapping[str, fd.Function]) -> Values:
        """The values of the `known` scalars of an earlier flow, and the others' `initial`."""
        values = {}
        for name, terms in self.terms.items():
            if name in known and known[name].function_space() == self.space.functions:
                values[name] = cell_values(known[name])
                continue
            values[name] = self.space.projection(known.get(name, terms.model.initial))
            own = values[name]
            require(
                self.space.topology, own, np.isfinite(own), f"initial value of {name!r}", "finite"
            )
            values[name] = self.limited(name, values[name])
        return values

    def limited(self, name: str, values: np.ndarray) -> np.ndarray:
        """The values within the scalar's bounds. It warns once if those hide more than wiggles."""
        model = self.terms[name].model
        if not model.is_limited:
            return values
        if name not in self.warned and limiter.violation(self.space, values, *model.bounds) > GIBBS:
            self.warned.add(name)
            warn(
                self.space.comm,
                f"{name!r} leaves its bounds by far more than the scheme's overshoot, and the "
                "limiter changes it much: check its source, its conditions and its initial value "
                "against the bounds, or take shorter steps.",
            )
        return limiter.limited(self.space, values, *model.bounds)

    def assign(self, values: Values) -> None:
        """Give the scalars' fields these values."""
        for name, own in values.items():
            self.space.fill(self.terms[name].model.field, own)

    def check(self, x: np.ndarray, is_steady: bool) -> None:
        """Refuse what is wrong with the data, and with the given boundary values x of the flow."""
        for name, terms in self.terms.items():
            terms.read()
            model = terms.model
            check_inflow(model, self.space.dofs, x)
            has_value = any(region.outside is not None for region in model.regions)
            if (
                is_steady
                and not has_value
                and not any(isinstance(f, Field) for f in model.coefficients())
            ):
                raise InputError(
                    f"Nothing determines the steady level of {name!r}: give it a Value or a "
                    "Transfer on some boundary, or a source that depends on it, or use evolve."
                )


def _groups(scalars: Sequence[ScalarModel], of_flow: Collection[fd.Function]) -> list[list[int]]:
    """The indices of the active scalars, and then of each set that depends on each other."""
    count = len(scalars)
    data = [*(scalar.coefficients() for scalar in scalars), of_flow]
    holds = [
        [any(f is s.field for f in functions) for s in scalars] + [False] for functions in data
    ]
    needs = np.isfinite(shortest_path(np.array(holds, float)))
    active = np.flatnonzero(needs[count, :count]).tolist()
    passive = [i for i in range(count) if i not in active]
    circles = {i: tuple(j for j in passive if needs[i, j] and needs[j, i]) for i in passive}
    graph = {
        own: [circles[j] for j in passive if needs[own[0], j] and j not in own]
        for own in circles.values()
    }
    return [active, *map(list, TopologicalSorter(graph).static_order())]


@dataclass(frozen=True, eq=False)
class SolvedScalar:
    """`outflow` is what leaves through each exterior facet. `iterations` are Krylov iterations."""

    function: fd.Function
    outflow: np.ndarray
    iterations: int


class ScalarSolve:
    """One steady solve or time step of all scalars, from the `start`. Collective.

    Attributes:
        values: the latest, which each further solve takes as its start.
        results: those of the groups that are finished.
    """

    def __init__(
        self, system: ScalarSystem, start: Values, step: TimeStep | None, goal: Goal
    ) -> None:
        self.system = system
        self.values = dict(start)
        self.step = step
        self.goal = goal
        self.results: dict[str, SolvedScalar] = {}
        for group in filter(None, (system.active, *system.passive)):
            group.linear.iterations = 0

    def follow(self, group: Group, x: np.ndarray) -> ScalarEquations:
        """Solve for an active group in the flow x, closely. Its fields get the limited values."""
        self.system.space.dofs.velocity(x, self.system.wind)
        equations = self._equations(group)
        self._solve(group, equations, Goal(self.goal.rtol))
        self.system.assign(self._limited(group))
        return equations

    def finish(self, x: np.ndarray, velocity: fd.Function | None = None) -> None:
        """Solve for all scalars in the flow with the unknowns x.

        The passive ones take the `velocity`, if that has gained more than x holds.
        """
        system = self.system
        system.space.dofs.velocity(x, system.wind)
        if system.active:
            self._finish(system.active, x, Goal(self.goal.rtol))
        if velocity is not None:
            system.wind.dat.data_wo[:] = velocity.dat.data_ro
        for group in system.passive:
            self._finish(group, x, self.goal)

    def _finish(self, group: Group, x: np.ndarray, goal: Goal) -> None:
        space = self.system.space
        width = space.topology.width
        equations = self._equations(group)
        for terms in group.members:
            speed = largest(space.comm, terms.samples) / width
            speed += width * self.step.shift if self.step else 0
            check_inflow(terms.model, space.dofs, x, LEAST_PECLET * speed)
        self._solve(group, equations, goal)
        outflows = [terms.outflow() for terms in group.members]
        limited = self._limited(group)
        self.values |= limited
        self.system.assign(
            {n: limited[n] for n in limited if self.system.terms[n].model.is_limited}
        )
        for name, outflow in zip(group.names, outflows, strict=True):
            function = space.function(limited[name], name)
            self.results[name] = SolvedScalar(function, outflow, group.linear.iterations)

    def _equations(self, group: Group) -> ScalarEquations:
        return ScalarEquations(group.members, self.system.advection, self.step)

    def _solve(self, group: Group, equations: ScalarEquations, goal: Goal) -> None:
        start = np.stack([self.values[name] for name in group.names], axis=1)
        values = solve_scalars(equations, group.linear, start, goal)
        self.values |= zip(group.names, values.swapaxes(0, 1), strict=True)

    def _limited(self, group: Group) -> Values:
        return {name: self.system.limited(name, self.values[name]) for name in group.names}
