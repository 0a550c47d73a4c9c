"""Solving where a rigid motion is free: the load must not drive it, and the flow has none of it."""

import firedrake as fd
import numpy as np
import ufl

from mcsflow.common.errors import InputError
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.forms import inside
from mcsflow.discretisation.matrices import as_vector
from mcsflow.physics.loads import Load
from mcsflow.physics.rigid_motions import FreeMotions, motion_unknowns
from mcsflow.solvers import krylov
from mcsflow.solvers.saddle import Saddle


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


class RigidBodyNullSpace:
    """The free motions as discrete flows, which are divergence-free and cross no wall."""

    def __init__(self, saddle: Saddle, motions: FreeMotions) -> None:
        topology = saddle.topology
        dofs = saddle.model.dofs
        self.saddle = saddle
        self.motions = motions
        self.comm = topology.comm
        self.scale = saddle.block.scale[: topology.facets.owned]
        self.flows = motion_unknowns(dofs, motions.weights) * ~saddle.model.fixed
        for flow in self.flows:
            scaled = saddle.block.to_scale(flow)
            saddle.laplacian.project(
                as_vector(self.comm, scaled, dofs.size), saddle.B.createVecLeft()
            )
            krylov.check(saddle.laplacian, "The projection on divergence-free fields")
            flow[:, 0] = (scaled * self.scale)[:, 0]
        self.momenta = np.array([_momentum(dofs, w) for w in motions.weights.T])
        self.gram = self.comm.allreduce(np.einsum("mfi,nfi->mn", self.flows, self.momenta))

    def balance(self, f: np.ndarray, factor: float) -> None:
        """Take out of f the little that drives the motions by error alone, and refuse more."""
        laplacian = self.saddle.laplacian
        rest = f * self.scale
        laplacian.remove_gradient(as_vector(self.comm, rest, f.shape[1]))
        krylov.check(laplacian, "The solve for the gradient part of the load")
        rest = self.saddle.block.to_scale(rest)
        work = self.comm.allreduce(np.einsum("mfi,fi->m", self.flows, f))
        gross, whole = (
            self.comm.allreduce(abs(np.einsum("mfi,fi->mf", self.flows, g)).sum())
            for g in (rest, f)
        )
        share = 1e-6 + 2 * self.motions.misfit**2
        if np.linalg.norm(work) > share * gross / len(work) + 1e-12 * whole:
            raise InputError(
                "The boundary conditions leave a rigid motion free, and the load drives it with "
                f"{self._describe(factor * work)}, so there is no steady flow: balance the load, "
                "or hold the fluid with NoSlip, Velocity, Inflow, a slip length or a drag."
            )
        f -= np.tensordot(np.linalg.solve(self.gram, work), self.momenta, 1)

    def remove(self, x: np.ndarray, load: Load) -> None:
        """Make the velocity, with its boundary values, orthogonal to the motions."""
        outer = self.saddle.topology.exterior
        momenta = np.einsum("mfi,fi->m", self.momenta, x)
        momenta += np.einsum("mfi,fi->m", self.momenta[:, outer], load.values)
        x -= np.tensordot(np.linalg.solve(self.gram.T, self.comm.allreduce(momenta)), self.flows, 1)

    def _describe(self, work: np.ndarray) -> str:
        topology = self.saddle.topology
        loads = self.motions.weights @ work
        loads[abs(loads) < 1e-3 * abs(loads).max()] = 0
        force = loads[:3]
        torque = loads[3:] * topology.diameter

        def text(vector: np.ndarray) -> str:
            return "(" + ", ".join(f"{x + 0.0:.3g}" for x in vector) + ")"

        parts = [f"the net force {text(force)}"] * bool(force.any())
        parts += [f"the net torque {text(torque)} about {text(topology.centre)}"] * bool(
            torque.any()
        )
        return " and ".join(parts)


def _momentum(dofs: FacetDofs, weights: np.ndarray) -> np.ndarray:
    """(r, v) for the motion r, on each owned facet's unknowns."""
    topology = dofs.topology
    arm = fd.SpatialCoordinate(topology.mesh) - fd.Constant(topology.centre)
    motion = fd.Constant(weights[:3]) + ufl.cross(fd.Constant(weights[3:] / topology.diameter), arm)
    v = fd.TestFunction(dofs.spaces.velocity)
    return dofs.load(inside(dofs.spaces, ufl.dot(motion, v), 2))[0]
