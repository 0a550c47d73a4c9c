"""The velocity profile on an inlet: uniform, or the developed flow of its cross-section."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from mcsflow.common.parallel import largest, on_root
from mcsflow.discretisation import kernels
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.lowest_order import LowestOrder
from mcsflow.discretisation.positive_fields import positive_field
from mcsflow.meshes import quadratic
from mcsflow.physics.cross_section import CrossSection, SectionData
from mcsflow.physics.shear_thinning import RATE_FLOOR
from mcsflow.physics.time_step import TimeStep
from mcsflow.problems.conditions import Inflow, Slip, Traction
from mcsflow.problems.materials import Materials, exponents, viscosities
from mcsflow.problems.model import BoundaryRegion, Model

PICARD_ITERATIONS = 8  # for the profile of a fluid with a law
DAMPED_EXPONENTS = (-0.5, 20)  # Beyond these, the damping of that iteration would be extreme.


class Iterate(NamedTuple):
    """On each owned facet of an inlet: a viscosity, w at the six nodes, and its shear rate."""

    viscosity: np.ndarray
    speeds: np.ndarray
    shear: np.ndarray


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
        self.cells = topology.facet_cell[self.facets]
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
            self.gather(array)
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
        *_, last = self.iterates(flow_rate, materials, step)
        return np.einsum("fun,fn->fu", self.to_unknowns, last.speeds)

    def iterates(
        self, flow_rate: float, materials: Materials, step: TimeStep | None
    ) -> Iterator[Iterate]:
        """The one flow of a Newtonian fluid, or those of Picard's iteration for a law."""
        step = step if self.kind == "womersley" else None
        viscosity = positive_field(self.dofs.spaces, materials.viscosity).means[self.cells]
        yield (iterate := self._solve(flow_rate, viscosity, materials, step))
        # A fixed count of Picard's iterations makes the profile depend on nothing but its data.
        for iteration in range(PICARD_ITERATIONS if self.model.has_law else 0):
            if not largest(self.comm, iterate.shear):
                break
            target, n = self.law_for(iterate)
            viscosity = towards(iterate.viscosity, target, n, is_damped=iteration > 0)
            yield (iterate := self._solve(flow_rate, viscosity, materials, step))

    def shear_rates(self, iterate: Iterate) -> np.ndarray:
        """A column with the rate at which the law is taken in each owned cell."""
        greatest = largest(self.comm, iterate.shear)
        rates = np.full((len(self.topology.volumes), 1), greatest)
        rates[self.cells, 0] = np.maximum(iterate.shear, RATE_FLOOR * greatest)
        return rates

    def law_for(self, iterate: Iterate) -> tuple[np.ndarray, np.ndarray]:
        """The law's viscosity and its exponent, one number a triangle."""
        rates = self.shear_rates(iterate)
        target = viscosities(self.model, self.lowest_order, rates)
        n = exponents(self.model, self.lowest_order, rates, target)
        return target[self.cells, 0], n[self.cells, 0]

    @cached_property
    def lowest_order(self) -> LowestOrder:
        return LowestOrder(self.topology)

    def _solve(
        self, flow_rate: float, viscosity: np.ndarray, materials: Materials, step: TimeStep | None
    ) -> Iterate:
        """Without a step, the flow is steady."""
        data = self.section_data(viscosity, materials, step)
        if step:
            flow = self._on_section(flow_rate, data)
            return Iterate(viscosity, flow[:, :6], flow[:, 6])
        numbers = np.concatenate([data.viscosity, data.drag, data.friction])
        same = self.data is not None and np.allclose(numbers, self.data, 1e-13, 0)
        if self.comm.allreduce(not same):
            self.unit_flow = self._on_section(1.0, data)
            self.data = numbers
        unit = self.unit_flow
        return Iterate(viscosity, flow_rate * unit[:, :6], abs(flow_rate) * unit[:, 6])

    def section_data(
        self, viscosity: np.ndarray, materials: Materials, step: TimeStep | None
    ) -> SectionData:
        """This rank's rows, for the equation divided by the greatest viscosity."""
        drag = 0 * viscosity if materials.drag is None else materials.drag[self.cells]
        lengths = materials.slip_length[np.searchsorted(self.topology.exterior, self.sliding)]
        level = largest(self.comm, viscosity)
        steady = SectionData(viscosity / level, drag / level, 1 / lengths)
        if step is None:
            return steady
        density = materials.density / level
        momentum = density * self.speeds_of(step.history)
        return replace(steady, inertia=density * step.shift, momentum=momentum)

    def speeds_of(self, x: np.ndarray) -> np.ndarray:
        """w at the nodes, as the linear or quadratic function with the unknowns x of all facets."""
        return np.einsum("fnu,fu->fn", self.to_speeds, x[self.facets, self.dofs.normal])

    @cached_property
    def to_speeds(self) -> np.ndarray:
        """The matrices of `speeds_of`."""
        basis = np.eye(6) if self.dofs.order == 2 else quadratic.with_midpoints(np.eye(3)[None])[0]
        return basis @ np.linalg.inv(self.to_unknowns @ basis)

    def _on_section(self, flow_rate: float, data: SectionData) -> np.ndarray:
        """This rank's rows of `CrossSection.flow`."""
        whole = self.gathered(data)

        def shares() -> list[np.ndarray]:
            assert self.section is not None
            return np.split(self.section.flow(flow_rate, whole), np.cumsum(self.counts)[:-1])

        return self.comm.scatter(on_root(self.comm, shares))

    def gathered(self, data: SectionData) -> SectionData:
        """The data with the rows of all ranks on rank 0."""
        arrays = {name: a for name, a in vars(data).items() if isinstance(a, np.ndarray)}
        return replace(data, **{name: self.gather(a) for name, a in arrays.items()})  # type: ignore[arg-type]

    def gather(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self.comm.gather(values) or [values[:0]])


def towards(
    viscosity: np.ndarray, target: np.ndarray, n: np.ndarray, is_damped: bool
) -> np.ndarray:
    """The next viscosity of Picard's iteration, where the law gives `target` with the exponent n.

    Without damping the error would be multiplied by 0 to −n. The damping centres that.
    """
    damping = 2 / (2 + np.clip(n, *DAMPED_EXPONENTS)) if is_damped else 1
    return viscosity * (target / viscosity) ** damping
