"""The right-hand side: the force, the boundary loads and the boundary values, as they are now."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from mcsflow.common.coefficients import number
from mcsflow.common.errors import InputError
from mcsflow.common.parallel import refuse
from mcsflow.methods import kernels
from mcsflow.methods.interpolation import facet_integrals, interpolant
from mcsflow.methods.spaces import NORMAL, Spaces, tangents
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

    def evaluate(self, materials: Materials) -> Load:
        exterior, degree = self.topology.exterior, self.model.quadrature_degree
        traction, values = np.zeros((2, len(exterior), 6))
        for part in self.model.parts:
            rows = np.searchsorted(exterior, part.facets)
            match part.condition:
                case Velocity():
                    values[rows] = interpolant(self.topology, part.data, part.facets, degree)
                case Inflow(rate):
                    profile = self.profiles[part.label].for_materials(materials)
                    values[rows, NORMAL] = number(rate, f"The rate on {part.label}") * profile
                case Pressure() | Traction() if part.data is not None:
                    traction[rows] = self._traction(part)
            self._check_finite(values[rows] + traction[rows], part.facets, f"data on {part.label}")
        if self.model.is_closed:
            self._balance(values)
        lifted = bool(self.topology.comm.allreduce(int(values.any())))
        return Load(self._force(), traction, values, lifted)

    def _force(self) -> np.ndarray:
        """(f, v)."""
        facets = np.arange(self.topology.facets.owned)
        if self.model.force is None:
            return np.zeros((len(facets), 3))
        v = fd.TestFunction(self.spaces.velocity)
        form = ufl.dot(self.model.force, v) * fd.dx(degree=self.model.quadrature_degree)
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

    def _balance(self, values: np.ndarray) -> None:
        """In a closed domain, remove a net flux that quadrature explains, and refuse any other."""
        topology, comm = self.topology, self.topology.comm
        to_flux = kernels.flux_weight() * topology.sense(topology.exterior)
        flux = to_flux * values[:, 0]
        areas = np.linalg.norm(topology.area_vectors(topology.exterior), axis=1)
        sliding = areas @ np.linalg.norm(values[:, 3:5], axis=1)
        net, gross, sliding = comm.allreduce(np.array([flux.sum(), abs(flux).sum(), sliding]))
        shares = abs(flux)
        round_off = 1e-10 * (gross + sliding)
        if abs(net) > round_off:
            doubt = self._flux_doubt(values)
            if abs(net) > round_off + comm.allreduce(doubt.sum()):
                raise InputError(
                    f"The domain is closed, yet {(gross - net) / 2:.9g} flows in and "
                    f"{(gross + net) / 2:.9g} flows out: balance the net inflow, or open a "
                    "boundary with Pressure or Traction."
                )
            shares = shares * (doubt > 0)
        if net:
            values[:, 0] -= net * shares / comm.allreduce(shares.sum()) / to_flux

    def _flux_doubt(self, values: np.ndarray) -> np.ndarray:
        """A bound on the error of each exterior facet's flux, from a coarser rule."""
        doubt = np.zeros(len(values))
        for part in self.model.parts:
            if isinstance(part.condition, Velocity):
                rows = np.searchsorted(self.topology.exterior, part.facets)
                degree = self.model.quadrature_degree // 2
                coarse = interpolant(self.topology, part.data, part.facets, degree)
                doubt[rows] = 3 * abs(coarse[:, 0] - values[rows, 0])
                if extract_coefficients(part.data):  # A Function is itself an approximation.
                    doubt[rows] += 0.2 * np.linalg.norm(values[rows, 1:3], axis=1)
        return abs(kernels.flux_weight()) * doubt
