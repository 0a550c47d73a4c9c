"""The discrete equations of a problem, for the tests that look below the interface."""

import numpy as np

from mcsflow.discretisation import penalties
from mcsflow.discretisation.method import Method
from mcsflow.discretisation.orders import ORDERS
from mcsflow.physics.discrete import DiscreteProblem
from mcsflow.physics.equations import FlowEquations
from mcsflow.physics.term import TermOptions
from mcsflow.physics.time_step import TimeStep
from mcsflow.problems.problem import model_of


def equations_of(
    problem, method="mcs", order=1, alpha=None, stabilised=False, grad_div=0.0, use_kernels=True
):
    model = model_of(problem)
    method = Method.chosen(method, alpha, order)
    weights = penalties.weights(stabilised, model.topology)
    dofs = ORDERS[order].for_method(model.topology, method, grad_div, weights)
    options = TermOptions(weights, grad_div, use_kernels)
    return FlowEquations.read(DiscreteProblem(model, dofs, options), method)


def in_time(equations, shift, extrapolated):
    """The equations of a time step after a random flow, which also convects if `extrapolated`."""
    past = noise(equations, 7)
    wind = equations.with_bcs(past) if extrapolated else None
    step = TimeStep(0.0, shift, past.kinematic, past.outlets, wind, 1e-3, 0.0)
    return FlowEquations.read(equations.problem, equations.method, step)


def noise(equations, seed):
    """A random state whose Dirichlet unknowns are zero. Its speeds are of the order of one."""
    problem = equations.problem
    rng = np.random.default_rng([seed, problem.comm.rank])
    x = rng.normal(size=problem.dirichlet_mask.shape)
    x[:, problem.dofs.normal] *= problem.topology.all_areas[:, None]
    outlets = np.random.default_rng(seed).normal(size=len(problem.outlets))
    return problem.state(x, rng.normal(size=len(problem.topology.volumes)), outlets)


def dot(comm, a, b):
    return comm.allreduce(a.distributed @ b.distributed) + a.outlets @ b.outlets


def distance(comm, ours, expected):
    """The relative distance of two states or arrays."""
    ours, expected = (np.ravel(getattr(a, "values", a)) for a in (ours, expected))
    gap, size = (comm.allreduce(a @ a) for a in (ours - expected, expected))
    return (gap / size) ** 0.5


def set_up_of(solver):
    """The preconditioner that a FlowSolver has kept."""
    return solver._steady.workspace.solver.linear.set_up
