"""The right-hand side: the force, the boundary loads and the boundary values, as they are now."""

from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from mcsflow.backend.internals import assembler_of
from mcsflow.common.coefficients import rule_for
from mcsflow.common.parallel import refuse
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.interpolation import only_on
from mcsflow.physics.balance import Correction, balance
from mcsflow.physics.inflow import InflowProfile
from mcsflow.physics.time_step import TimeStep
from mcsflow.problems.conditions import Inflow, Pressure, Traction, Velocity
from mcsflow.problems.materials import Materials
from mcsflow.problems.model import BoundaryRegion, Model


@dataclass(frozen=True)
class Load:
    """The data of the right-hand side.

    Attributes:
        force: on the `loaded` unknowns of every owned facet.
        inner: the force on the inner velocities of each owned cell.
        traction, values: the load and the Dirichlet values on each exterior facet.
        has_dirichlet_data: whether any rank has a boundary value that is not zero.
        correction: what has balanced the values of a closed domain.
    """

    force: np.ndarray
    inner: np.ndarray
    traction: np.ndarray
    values: np.ndarray
    has_dirichlet_data: bool
    correction: Correction | None = None

    def plus(self, f: np.ndarray, inner: np.ndarray | float = 0.0) -> "Load":
        """The load with a further force, which is given on all unknowns."""
        return replace(
            self, force=self.force + f[:, : self.force.shape[1]], inner=self.inner + inner
        )

    def forces(self, dofs: FacetDofs) -> np.ndarray:
        """The force and the traction, on all unknowns of the owned facets."""
        f = dofs.zeros()
        f[:, dofs.loaded] = self.force
        f[dofs.topology.exterior] += self.traction
        return f

    def with_bcs(self, dofs: FacetDofs, x: np.ndarray | None) -> np.ndarray:
        """A copy of x, or of zeros, with the boundary values added to the Dirichlet unknowns."""
        result = dofs.zeros() if x is None else x.copy()
        result[dofs.topology.exterior] += self.values
        return result


class Loads:
    """Evaluates a problem's data. It keeps the inflow profiles, and the forms of the tractions."""

    def __init__(self, model: Model, dofs: FacetDofs) -> None:
        self.model = model
        self.topology = model.topology
        self.dofs = dofs
        self.spaces = dofs.spaces
        self.profiles = {
            region.label: InflowProfile(model, dofs, region)
            for region in model.regions
            if isinstance(region.condition, Inflow)
        }
        ds = fd.ds(self.topology.mesh, degree=model.quadrature_degree)
        self.tractions = {
            region.label: only_on(self.topology, region.facets, self._work(region)) * ds
            for region in model.regions
            if isinstance(region.condition, Pressure | Traction) and region.data is not None
        }
        self._assemblers = {label: assembler_of(form) for label, form in self.tractions.items()}

    def evaluate(self, materials: Materials, step: TimeStep | None = None) -> Load:
        exterior = self.topology.exterior
        degree = self.model.quadrature_degree
        traction, values = np.zeros((2, len(exterior), self.dofs.size))
        for region in self.model.regions:
            rows = np.searchsorted(exterior, region.facets)
            match region.condition:
                case Velocity():
                    values[rows] = self.dofs.interpolant(region.data, region.facets, degree)
                case Inflow():
                    rate = region.condition.rate_at(step.time if step else 0.0)
                    values[rows, self.dofs.normal] = self.profiles[region.label].carrying(
                        rate, materials, step
                    )
                case _ if region.label in self.tractions:
                    traction[rows] = self.dofs.pack(self._assemblers[region.label]())[region.facets]
            self._check_finite(
                values[rows] + traction[rows], region.facets, f"data on {region.label}"
            )
        correction = balance(self.model, self.dofs, values) if self.model.is_closed else None
        has_dirichlet_data = bool(self.topology.comm.allreduce(int(values.any())))
        return Load(*self._force(), traction, values, has_dirichlet_data, correction)

    def _force(self) -> tuple[np.ndarray, np.ndarray]:
        """(f, v), on the facets' unknowns and on the inner velocities."""
        facets = np.arange(self.topology.facets.owned)
        if self.model.force is None:
            inner = np.zeros((len(self.topology.volumes), self.dofs.inner_size))
            return np.zeros((len(facets), self.dofs.loaded.stop)), inner
        force, inner = self.dofs.load(self.force_form(self.model.force))
        self._check_finite(force, facets, "force")
        return force[:, self.dofs.loaded].copy(), inner

    def force_form(self, force: Expr) -> ufl.Form:
        work = ufl.dot(force, fd.TestFunction(self.spaces.velocity))
        return work * fd.dx(**rule_for(force, self.model.quadrature_degree))

    def forms(self) -> list[ufl.Form]:
        """The linear forms of the force and of each traction."""
        forms = list(self.tractions.values())
        return forms if self.model.force is None else [*forms, self.force_form(self.model.force)]

    def _work(self, region: BoundaryRegion) -> Expr:
        """t · ((v·n) n + v̂), with t = −p₀ n for Pressure."""
        mesh = self.topology.mesh
        v, v_hat, *_ = fd.TestFunctions(self.spaces.kinematic)
        n = fd.FacetNormal(mesh)
        if isinstance(region.condition, Pressure):
            return -ufl.dot(region.data * n, v)
        return ufl.dot(region.data, ufl.dot(v, n) * n + self.spaces.tangents * v_hat)

    def _check_finite(self, values: np.ndarray, facets: np.ndarray, what: str) -> None:
        wrong = self.topology.facet_cell[facets[~np.isfinite(values).all(axis=1)]]
        refuse(
            self.topology.comm,
            f"The {what} is NaN or infinite {self.topology.where(wrong[0])}: make it finite."
            if len(wrong)
            else None,
        )
