"""Linear solves for a sequence of matrices, whose preconditioner is renewed when that pays."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mcsflow.backend.progress import phase
from mcsflow.common.errors import ConvergenceError
from mcsflow.discretisation.operators.a_block import add_gradient, outflows
from mcsflow.physics.equations import FlowEquations, Linearisation, State
from mcsflow.physics.linearisation import Equations
from mcsflow.solvers import krylov
from mcsflow.solvers.linear import SaddleSystem
from mcsflow.solvers.options import Options
from mcsflow.solvers.outlet_coupling import Coupled, Responses

FILL_COST = 4  # in Krylov steps


class LaggedSolver:
    """`begin` starts the count of `steps` and `phases` for a result. Collective."""

    def __init__(self, momentum: FlowEquations, options: Options) -> None:
        self.momentum = momentum
        self.options = options
        self.comm = momentum.topology.comm
        self.system = SaddleSystem(momentum.model, options, refills=True, is_brief=True)
        self.system.monitor.level = logging.DEBUG
        self.is_due = True
        self.is_fresh = False
        self.pace = 0.0
        self.waste = 0.0  # steps a decade when fresh, and those lost since

    def begin(self, stop: Callable[[], bool], phases: dict[str, float]) -> None:
        self.stop = stop
        self.phases = phases
        self.steps = 0

    def prepare(self, equations: Equations, renew: bool = False) -> None:
        """Take the matrix of the equations, and renew the preconditioner if told to or if due."""
        self.equations = equations
        self.block = self.momentum.sums(equations.terms)
        if renew or self.is_due:
            self.is_due = True  # until the fill has come through
            with phase(self.comm, "set-up", self.phases, logging.DEBUG):
                self.system.fill(self.block, equations)
                self.responses = Responses(self.system, self.momentum.outlets)
            self.is_due = False
            self.is_fresh = True
            self.waste = 0.0

    def solve(self, residual: State, rtol: float, most: int | None = None) -> State:
        """The correction that lowers a residual by `rtol`. `most` lowers the default of steps."""
        decades = max(-np.log10(rtol), 1)
        if not self.is_fresh:
            try:
                limit = int(self.pace * decades) + 30
                correction = self._solve(residual, rtol, limit)
                lost = max(self.iteration.steps - self.pace * decades, 0)
                self.waste += lost
                self.is_due = self.waste + 2 * lost > FILL_COST  # The next two would lose as much.
                return correction
            except ConvergenceError:
                if self.stop():
                    raise
                self.prepare(self.equations, renew=True)
        correction = self._solve(residual, rtol, most)
        self.is_fresh = False
        self.pace = (self.iteration.steps + 0.5) / decades
        return correction

    def _solve(self, residual: State, rtol: float, most: int | None) -> State:
        system = self.system
        saddle = self.system.saddle
        topology = self.momentum.topology
        f = residual.x.copy()
        g = residual.p
        c = residual.outlets
        add_gradient(topology, -saddle.bulk * g / topology.volumes, f)
        R = self.momentum.relation.resistance
        with system.options_inserted():
            coupled = Coupled(saddle.operator(self.block), self.responses, R, g, c)
            b = system.right_side(f, g)
            coupled.shift(b)
            z = b.duplicate()
            saddle.pc.setOperators(coupled.as_matrix(), saddle.matrix)
            ksp = system.krylov_method()
            if most and "ksp_max_it" not in self.options.given:
                ksp.setTolerances(max_it=min(most, ksp.max_it))
            try:
                self.iteration = krylov.solve(ksp, system.monitor, b, z, rtol, self.stop)
            finally:
                self.steps += ksp.its
                ksp.destroy()
        outlets, level = coupled.recover(z)
        x, p = system.unknowns(z)
        return State(x, p + level, outlets)

    def without_gradient(self, point: Linearisation) -> Linearisation:
        """The point with the pressure that leaves the least residual, whatever it had."""
        f = point.residual.x.copy()
        p = point.state.p + self.system.remove_gradient(f)
        return replace(
            point, state=replace(point.state, p=p), residual=replace(point.residual, x=f)
        )

    def divergence_free(self, state: State) -> State:
        topology = self.momentum.topology
        load = self.momentum.load
        x = state.x.copy()
        self.system.project(x, outflows(topology, load.lift(topology, 0 * x)).sum(axis=1))
        return replace(state, x=x)
