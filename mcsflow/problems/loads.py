"""The right-hand side: the force, the boundary loads and the boundary values, as they are now."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from mcsflow.common.coefficients import rule_for
from mcsflow.common.parallel import refuse
from mcsflow.meshes.topology import Topology
from mcsflow.methods.interpolation import facet_integrals, interpolant
from mcsflow.methods.spaces import NORMAL, Spaces, tangents
from mcsflow.problems.balance import balance
from mcsflow.problems.conditions import Inflow, Pressure, Traction, Velocity
from mcsflow.problems.inflow import InflowProfile
from mcsflow.problems.materials import Materials
from mcsflow.problems.model import Model, Part


@dataclass(frozen=True)
class Load:
    """`force` has the BDM unknowns of every owned facet; the others, six an exterior facet."""

    force: np.ndarray
    traction: np.ndarray
    values: np.ndarray
    lifted: bool
    """Whether any rank has a boundary value that is not zero."""

    def lift(self, topology: Topology, x: np.ndarray) -> np.ndarray:
        """A copy of the unknowns x, which are zero where fixed, with the boundary values."""
        whole = x.copy()
        whole[topology.exterior] += self.values
        return whole


class Loads:
    """Evaluates a problem's data, and keeps the inflow profiles between calls."""

    def __init__(self, model: Model) -> None:
        self.model, self.topology = model, model.topology
        self.spaces = Spaces(model.topology.mesh)
        self.profiles = {
            part.label: InflowProfile(model, part)
            for part in model.parts
            if isinstance(part.condition, Inflow)
        }

    def evaluate(self, materials: Materials, time: float = 0.0) -> Load:
        exterior, degree = self.topology.exterior, self.model.quadrature_degree
        traction, values = np.zeros((2, len(exterior), 6))
        for part in self.model.parts:
            rows = np.searchsorted(exterior, part.facets)
            match part.condition:
                case Velocity():
                    values[rows] = interpolant(self.topology, part.data, part.facets, degree)
                case Inflow():
                    rate = part.condition.rate_at(time)
                    values[rows, NORMAL] = self.profiles[part.label].carrying(rate, materials)
                case Pressure() | Traction() if part.data is not None:
                    traction[rows] = self._traction(part)
            self._check_finite(values[rows] + traction[rows], part.facets, f"data on {part.label}")
        if self.model.is_closed:
            balance(self.model, values)
        lifted = bool(self.topology.comm.allreduce(int(values.any())))
        return Load(self._force(), traction, values, lifted)

    def _force(self) -> np.ndarray:
        """(f, v)."""
        facets = np.arange(self.topology.facets.owned)
        if self.model.force is None:
            return np.zeros((len(facets), 3))
        v = fd.TestFunction(self.spaces.velocity)
        form = ufl.dot(self.model.force, v) * fd.dx(
            **rule_for(self.model.force, self.model.quadrature_degree)
        )
        force = fd.assemble(form).dat.data_ro.reshape(-1, 3)
        self._check_finite(force, facets, "force")
        return force

    def _traction(self, part: Part) -> np.ndarray:
        """(t, (v·n) n + v̂), with t = −p₀ n for Pressure."""
        mesh = self.topology.mesh
        v, v_hat, _ = fd.TestFunctions(self.spaces.kinematic)
        n = fd.FacetNormal(mesh)
        if isinstance(part.condition, Pressure):
            work = -ufl.dot(part.data * n, v)
        else:
            work = ufl.dot(part.data, ufl.dot(v, n) * n + tangents(mesh) * v_hat)
        return facet_integrals(self.topology, work, part.facets, self.model.quadrature_degree)

    def _check_finite(self, values: np.ndarray, facets: np.ndarray, what: str) -> None:
        wrong = self.topology.facet_cell[facets[~np.isfinite(values).all(axis=1)]]
        refuse(
            self.topology.comm,
            f"The {what} is NaN or infinite {self.topology.where(wrong[0])}: make it finite."
            if len(wrong)
            else None,
        )
