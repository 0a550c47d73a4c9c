"""The rigid-body null space: the load must not drive a free motion, and the flow has none of it."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl

from mcsflow.common.errors import InputError
from mcsflow.common.tuning import TUNING
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.forms import inside
from mcsflow.discretisation.operators import operator_of
from mcsflow.discretisation.operators.a_block import Role, Summand
from mcsflow.physics.discrete import DiscreteProblem
from mcsflow.physics.jacobian import Jacobian
from mcsflow.physics.rigid_motions import FreeMotions, motion_unknowns
from mcsflow.solvers.projection import LerayProjection

QUADRATURE_ERROR = 1e-6  # the share of a balanced load that its rule may leave unbalanced


def with_pins(dofs: FacetDofs, fixed: np.ndarray, motions: FreeMotions) -> np.ndarray:
    """`fixed`, and one more û for each motion that would make A singular.

    A load that drives none of the motions puts no force on those pins.
    """
    if not motions.exact.size:
        return fixed
    comm = dofs.comm
    values = motion_unknowns(dofs, motions.exact)
    rest = np.zeros_like(values)
    rest[..., dofs.tangential] = values[..., dofs.tangential]
    rest = (rest * ~fixed).reshape(len(values), -1)
    pinned = fixed.copy()
    for _ in values:  # Gram-Schmidt, with the longest column on any rank as the pivot
        lengths = np.linalg.norm(rest, axis=0)
        owner = int(np.argmax(comm.allgather(lengths.max(initial=0))))
        direction = None
        if comm.rank == owner:
            best = lengths.argmax()
            pinned.flat[best] = True
            direction = rest[:, best] / lengths[best]
        direction = comm.bcast(direction, owner)
        rest -= np.outer(direction, direction @ rest)
    return pinned


def with_outlet_friction(jacobian: Jacobian) -> Jacobian:
    """The Jacobian with β (u·n, v·n) on each outlet that has a resistance. Collective.

    It is for the preconditioner alone, which needs a regular A where only a resistance holds a
    plug flow. β is a small multiple of ν over the domain's diameter.
    """
    problem = jacobian.problem
    topology = problem.topology
    spaces = problem.dofs.spaces
    beta = np.zeros(topology.facets.owned)
    for region, resistance in zip(problem.outlets.regions, jacobian.resistances, strict=True):
        if resistance:
            beta[region.facets] = jacobian.nu[topology.facet_cell[region.facets]]
    beta *= TUNING.outlet_friction / topology.diameter
    n = fd.FacetNormal(topology.mesh)
    u = fd.TrialFunction(spaces.velocity)
    v = fd.TestFunction(spaces.velocity)
    form = spaces.on_facets(beta) * ufl.dot(u, n) * ufl.dot(v, n) * fd.ds(degree=2 * spaces.order)
    friction = Summand(Role.FRICTION, operator_of(problem.dofs, form, "the outlets' friction"))
    block = jacobian.block
    return replace(jacobian, block=block.with_summands([*block.summands, friction]))


class RigidBodyNullSpace:
    """The free motions as discrete flows, which are divergence-free and cross no wall."""

    def __init__(
        self, problem: DiscreteProblem, motions: FreeMotions, projection: LerayProjection
    ) -> None:
        self.topology = problem.topology
        self.comm = problem.comm
        self.motions = motions
        self.projection = projection
        self.flows = motion_unknowns(problem.dofs, motions.weights) * ~problem.dirichlet_mask
        for flow in self.flows:
            projection.project(flow, np.zeros_like(self.topology.volumes))
        self.momenta = np.array([_momentum(problem.dofs, w) for w in motions.weights.T])
        self.gram = self.comm.allreduce(np.einsum("mfi,nfi->mn", self.flows, self.momenta))

    def balancing_force(self, f: np.ndarray) -> np.ndarray:
        """The force that cancels what drives the motions in f by error alone. More is refused."""
        without_gradient = f.copy()
        self.projection.remove_gradient(without_gradient)
        work = self.comm.allreduce(np.einsum("mfi,fi->m", self.flows, f))
        gross, whole = (
            self.comm.allreduce(abs(np.einsum("mfi,fi->mf", self.flows, g)).sum())
            for g in (without_gradient, f)
        )
        share = QUADRATURE_ERROR + 2 * self.motions.misfit**2
        if np.linalg.norm(work) > share * gross / len(work) + 1e-12 * whole:
            raise InputError(
                "The boundary conditions leave a rigid motion free, and the load drives it with "
                f"{self._describe(work)}, so there is no steady flow: balance the load, "
                "or hold the fluid with NoSlip, Velocity, Inflow, a slip length or a drag."
            )
        return -np.tensordot(np.linalg.solve(self.gram, work), self.momenta, 1)

    def remove(self, x: np.ndarray, boundary_values: np.ndarray | None = None) -> None:
        """Make the velocity, with any values on the exterior facets, orthogonal to the motions."""
        momenta = np.einsum("mfi,fi->m", self.momenta, x)
        if boundary_values is not None:
            momenta += np.einsum(
                "mfi,fi->m", self.momenta[:, self.topology.exterior], boundary_values
            )
        x -= np.tensordot(np.linalg.solve(self.gram.T, self.comm.allreduce(momenta)), self.flows, 1)

    def _describe(self, work: np.ndarray) -> str:
        loads = self.motions.weights @ work
        loads[abs(loads) < 1e-3 * abs(loads).max()] = 0
        force = loads[:3]
        torque = loads[3:] * self.topology.diameter

        def text(vector: np.ndarray) -> str:
            return "(" + ", ".join(f"{x + 0.0:.3g}" for x in vector) + ")"

        parts = []
        if force.any():
            parts.append(f"the net force {text(force)}")
        if torque.any():
            parts.append(f"the net torque {text(torque)} about {text(self.topology.centre)}")
        return " and ".join(parts)


def _momentum(dofs: FacetDofs, weights: np.ndarray) -> np.ndarray:
    """(r, v) for the motion r, on each owned facet's unknowns."""
    topology = dofs.topology
    arm = fd.SpatialCoordinate(topology.mesh) - fd.Constant(topology.centre)
    motion = fd.Constant(weights[:3]) + ufl.cross(fd.Constant(weights[3:] / topology.diameter), arm)
    v = fd.TestFunction(dofs.spaces.velocity)
    return dofs.load(inside(dofs.spaces, ufl.dot(motion, v), 2))[0]
