"""The right-hand side: the force, the boundary loads and the boundary values, as they are now."""

from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import ufl

from mcsflow.common.coefficients import rule_for
from mcsflow.common.parallel import refuse
from mcsflow.discretisation.interpolation import facet_integrals
from mcsflow.meshes.topology import Topology
from mcsflow.physics.balance import balance
from mcsflow.physics.inflow import InflowProfile
from mcsflow.problems.conditions import Inflow, Pressure, Traction, Velocity
from mcsflow.problems.materials import Materials
from mcsflow.problems.model import BoundaryRegion, Model


@dataclass(frozen=True)
class Load:
    """`force` has the `loaded` unknowns of every owned facet, and `inner` the inner velocities of
    each cell. The others have the unknowns of each exterior facet.
    """

    force: np.ndarray
    inner: np.ndarray
    traction: np.ndarray
    values: np.ndarray
    has_dirichlet_data: bool
    """Whether any rank has a boundary value that is not zero."""

    def plus(self, f: np.ndarray, inner: np.ndarray | float = 0.0) -> "Load":
        """With a further force, given on all unknowns."""
        return replace(
            self, force=self.force + f[:, : self.force.shape[1]], inner=self.inner + inner
        )

    def lift(self, topology: Topology, x: np.ndarray) -> np.ndarray:
        """A copy of the unknowns x, which are zero where fixed, with the boundary values."""
        whole = x.copy()
        whole[topology.exterior] += self.values
        return whole


class Loads:
    """Evaluates a problem's data, and keeps the inflow profiles between calls."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.topology = model.topology
        self.dofs = model.dofs
        self.spaces = model.dofs.spaces
        self.profiles = {
            part.label: InflowProfile(model, part)
            for part in model.regions
            if isinstance(part.condition, Inflow)
        }

    def evaluate(self, materials: Materials, time: float = 0.0) -> Load:
        exterior = self.topology.exterior
        degree = self.model.quadrature_degree
        traction, values = np.zeros((2, len(exterior), self.dofs.size))
        for part in self.model.regions:
            rows = np.searchsorted(exterior, part.facets)
            match part.condition:
                case Velocity():
                    values[rows] = self.dofs.interpolant(part.data, part.facets, degree)
                case Inflow():
                    rate = part.condition.rate_at(time)
                    values[rows, self.dofs.normal] = self.profiles[part.label].carrying(
                        rate, materials
                    )
                case Pressure() | Traction() if part.data is not None:
                    traction[rows] = self._traction(part)
            self._check_finite(values[rows] + traction[rows], part.facets, f"data on {part.label}")
        if self.model.is_closed:
            balance(self.model, values)
        has_dirichlet_data = bool(self.topology.comm.allreduce(int(values.any())))
        return Load(*self._force(), traction, values, has_dirichlet_data)

    def _force(self) -> tuple[np.ndarray, np.ndarray]:
        """(f, v)."""
        facets = np.arange(self.topology.facets.owned)
        if self.model.force is None:
            inner = np.zeros((len(self.topology.volumes), self.dofs.inner_size))
            return np.zeros((len(facets), self.dofs.loaded.stop)), inner
        v = fd.TestFunction(self.spaces.velocity)
        form = ufl.dot(self.model.force, v) * fd.dx(
            **rule_for(self.model.force, self.model.quadrature_degree)
        )
        force, inner = self.dofs.load(form)
        self._check_finite(force, facets, "force")
        return force[:, self.dofs.loaded].copy(), inner

    def _traction(self, part: BoundaryRegion) -> np.ndarray:
        """(t, (v·n) n + v̂), with t = −p₀ n for Pressure."""
        mesh = self.topology.mesh
        v, v_hat, *_ = fd.TestFunctions(self.spaces.kinematic)
        n = fd.FacetNormal(mesh)
        if isinstance(part.condition, Pressure):
            work = -ufl.dot(part.data * n, v)
        else:
            work = ufl.dot(part.data, ufl.dot(v, n) * n + self.spaces.tangents * v_hat)
        return facet_integrals(self.dofs, work, part.facets, self.model.quadrature_degree)

    def _check_finite(self, values: np.ndarray, facets: np.ndarray, what: str) -> None:
        wrong = self.topology.facet_cell[facets[~np.isfinite(values).all(axis=1)]]
        refuse(
            self.topology.comm,
            f"The {what} is NaN or infinite {self.topology.where(wrong[0])}: make it finite."
            if len(wrong)
            else None,
        )
