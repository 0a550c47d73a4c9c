"""The velocity profile on an inlet: uniform, or the developed flow of its cross-section."""

from functools import cached_property
from typing import cast

import numpy as np

from mcsflow.common.parallel import largest, on_root
from mcsflow.discretisation import kernels
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.lowest_order import LowestOrder
from mcsflow.discretisation.positive_fields import positive_field
from mcsflow.meshes import quadratic
from mcsflow.physics.cross_section import Acceleration, CrossSection
from mcsflow.physics.shear_thinning import RATE_FLOOR
from mcsflow.physics.time_step import TimeStep
from mcsflow.problems.conditions import Inflow, Slip, Traction
from mcsflow.problems.materials import Materials, exponents, viscosities
from mcsflow.problems.model import BoundaryRegion, Model

PICARD_ITERATIONS = 8  # for the profile of a fluid with a law
DAMPED_EXPONENTS = (-0.5, 20)  # Beyond these, the damping of that iteration would be extreme.


class InflowProfile:
    """The speed w at which the fluid enters each facet at right angles. Collective.

    The inlet is small beside the mesh, so rank 0 solves for w. A profile has no memory of its own:
    in time, it takes the earlier speeds from the step's history.

    Attributes:
        to_unknowns: for each owned facet, the matrix from w at its six nodes to those of u·n.
    """

    def __init__(self, model: Model, dofs: FacetDofs, region: BoundaryRegion) -> None:
        topology = model.topology
        self.model = model
        self.dofs = dofs
        self.topology = topology
        self.comm = topology.comm
        self.facets = region.facets
        self.kind = cast(Inflow, region.condition).profile
        area_vectors = topology.area_vectors(self.facets)
        inward = -area_vectors / np.linalg.norm(area_vectors, axis=1, keepdims=True)
        fields = dofs.facet_fields(self.facets)
        columns = [fields.of_quadratic(node[:, None] * inward[:, None]) for node in np.eye(6)]
        self.to_unknowns = np.stack(columns, axis=2)[:, dofs.normal]
        to_inflow = -kernels.flux_weight() * topology.sense(self.facets)
        self.flux_weights = to_inflow[:, None] * self.to_unknowns[:, 0]
        if self.kind == "plug":
            return
        sliding = [region.facets for region in model.regions_of(Slip | Traction)]
        self.sliding = np.concatenate([np.empty(0, int), *sliding])
        self.counts = self.comm.allgather(len(self.facets))
        numbers = topology.vertices.numbers
        pieces = [
            self._gather(array)
            for array in (
                numbers[topology.facet_vertices[self.facets]],
                topology.facet_points(self.facets),
                area_vectors,
                self.flux_weights,
                numbers[topology.facet_vertices[self.sliding]],
            )
        ]
        self.section = on_root(
            self.comm, lambda: CrossSection(region.label, topology.is_curved, dofs.order, *pieces)
        )
        self.data: np.ndarray | None = None  # those of `unit_flow`, the last steady solution
        self.unit_flow = np.empty((0, 7))

    def carrying(self, flow_rate: float, materials: Materials, step: TimeStep | None) -> np.ndarray:
        """The unknowns of u·n on the inlet's owned facets."""
        if self.kind == "plug":
            area = self.comm.allreduce(self.flux_weights.sum())
            return flow_rate / area * self.to_unknowns.sum(axis=2)
        step = step if self.kind == "womersley" else None
        cells = self.topology.facet_cell[self.facets]
        viscosity = positive_field(self.dofs.spaces, materials.viscosity).means[cells]
        speeds, shear = self._solve(flow_rate, viscosity, materials, step)
        # A fixed count of Picard's iterations makes the profile depend on nothing but its data.
        for iteration in range(PICARD_ITERATIONS if self.model.has_law else 0):
            if not (greatest := largest(self.comm, shear)):
                break
            viscosity = self._follow_law(viscosity, shear, greatest, is_damped=iteration > 0)
            speeds, shear = self._solve(flow_rate, viscosity, materials, step)
        return np.einsum("fun,fn->fu", self.to_unknowns, speeds)

    def _follow_law(
        self, viscosity: np.ndarray, shear: np.ndarray, greatest: float, is_damped: bool
    ) -> np.ndarray:
        """The next viscosity of Picard's iteration, one number a triangle."""
        cells = self.topology.facet_cell[self.facets]
        dofs = self._lowest_order
        shear_rates = np.full((len(self.topology.volumes), 1), greatest)
        shear_rates[cells, 0] = np.maximum(shear, RATE_FLOOR * greatest)
        target = viscosities(self.model, dofs, shear_rates)
        # With the exponent n, the error is multiplied by 0 to −n. This damping centres that.
        n = exponents(self.model, dofs, shear_rates, target)[cells, 0]
        damping = 2 / (2 + np.clip(n, *DAMPED_EXPONENTS)) if is_damped else 1
        return viscosity * (target[cells, 0] / viscosity) ** damping

    @cached_property
    def _lowest_order(self) -> LowestOrder:
        return LowestOrder(self.topology)

    def _solve(
        self, flow_rate: float, viscosity: np.ndarray, materials: Materials, step: TimeStep | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """w at the nodes of each owned facet, and its shear rate there. Without a step, steady."""
        topology = self.topology
        cells = topology.facet_cell[self.facets]
        drag = 0 * viscosity if materials.drag is None else materials.drag[cells]
        lengths = materials.slip_length[np.searchsorted(topology.exterior, self.sliding)]
        level = largest(self.comm, viscosity)
        data = [viscosity / level, drag / level, 1 / lengths]
        if step:
            density = materials.density / level
            history = self._gather(self._speeds_of(step.history))
            acceleration = Acceleration(density * step.shift, density * history)
            flow = self._on_section(flow_rate, data, acceleration)
            return flow[:, :6], flow[:, 6]
        same = self.data is not None and np.allclose(np.concatenate(data), self.data, 1e-13, 0)
        if self.comm.allreduce(not same):
            self.unit_flow = self._on_section(1.0, data, None)
            self.data = np.concatenate(data)
        return flow_rate * self.unit_flow[:, :6], abs(flow_rate) * self.unit_flow[:, 6]

    def _speeds_of(self, x: np.ndarray) -> np.ndarray:
        """w at the nodes, as the linear or quadratic function with the unknowns x of all facets."""
        basis = np.eye(6) if self.dofs.order == 2 else quadratic.with_midpoints(np.eye(3)[None])[0]
        unknowns = x[self.facets, self.dofs.normal, None]
        return (basis @ np.linalg.solve(self.to_unknowns @ basis, unknowns))[..., 0]

    def _on_section(
        self, flow_rate: float, data: list[np.ndarray], acceleration: Acceleration | None
    ) -> np.ndarray:
        """This rank's rows of `CrossSection.flow`."""
        viscosity, drag, friction = map(self._gather, data)

        def shares() -> list[np.ndarray]:
            assert self.section is not None
            flow = self.section.flow(flow_rate, viscosity, drag, friction, acceleration)
            return np.split(flow, np.cumsum(self.counts)[:-1])

        return self.comm.scatter(on_root(self.comm, shares))

    def _gather(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self.comm.gather(values) or [values[:0]])
