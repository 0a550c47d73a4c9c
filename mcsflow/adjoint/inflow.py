"""The chain rule through an inlet's profile, back to the rate, the fluid and the mesh."""

from typing import Any, cast

import firedrake as fd
import numpy as np
import ufl

from mcsflow.adjoint import samples
from mcsflow.adjoint.cross_section import SectionWeights, through_section
from mcsflow.adjoint.refusal import cannot_differentiate
from mcsflow.adjoint.rows import through_rows
from mcsflow.adjoint.solved import Pass
from mcsflow.adjoint.viscosity import add_law
from mcsflow.adjoint.weights import Kind
from mcsflow.common.parallel import largest, on_root
from mcsflow.discretisation.derived import Derived
from mcsflow.meshes import cellwise, quadratic
from mcsflow.physics.inflow import InflowProfile, Iterate, towards
from mcsflow.physics.shear_thinning import RATE_FLOOR
from mcsflow.problems.conditions import Inflow, Slip
from mcsflow.problems.materials import by_log_rate, trial_rate
from mcsflow.problems.model import BoundaryRegion

# An inlet counts as plane if its area exceeds that of its shadow by less than this share. Its
# facets then tilt by about 1e-4, which bounds the error of the derivative by its own nodes.
PLANE = 1e-8


def changes(work: Pass, region: BoundaryRegion) -> bool:
    """Whether the inlet's boundary values change with anything that is wanted."""
    return work.lagrangian.holds(_rate_of(work, region)) or _changes_shape(work, region)


def _rate_of(work: Pass, region: BoundaryRegion) -> Any:
    step = work.linearisation.equations.step
    return cast(Inflow, region.condition).datum_at(step.time if step else 0.0)


def _changes_shape(work: Pass, region: BoundaryRegion) -> bool:
    """Whether the profile changes by more than a factor."""
    lagrangian = work.lagrangian
    equations = work.linearisation.equations
    model = equations.problem.model
    kind = cast(Inflow, region.condition).profile
    if lagrangian.moves or kind == "plug":
        return lagrangian.moves
    data = [scalar for _, scalar in (*model.viscosity, *model.drag)]
    data += [slip.data for slip in model.regions_of(Slip)]
    is_unsteady = kind == "womersley" and equations.step is not None
    if is_unsteady and (work.earlier is not None or lagrangian.holds(model.density)):
        return True
    if model.has_law or is_unsteady:
        data.append(_rate_of(work, region))
    return lagrangian.holds(*data)


def add_inflow(work: Pass, region: BoundaryRegion, weights: np.ndarray) -> None:
    """Add Σ weights · the unknowns of u·n on the inlet. Collective."""
    equations = work.linearisation.equations
    step = equations.step
    profile = equations.problem.loads.profiles[region.label]
    rate = cast(Inflow, region.condition).rate_at(step.time if step else 0.0)
    if _changes_shape(work, region):
        by_rate = _Profile(work, profile, region.label, rate).add(weights)
    else:
        unit = profile.carrying(1.0, equations.materials, step)
        by_rate = work.dofs.comm.allreduce(float(np.vdot(weights, unit)))
    samples.add_number(work.lagrangian, _rate_of(work, region), by_rate)


class _Profile:
    """The way back through `InflowProfile.carrying`. Every method is collective."""

    def __init__(self, work: Pass, profile: InflowProfile, label: str, rate: float) -> None:
        self.work = work
        self.lagrangian = work.lagrangian
        self.profile = profile
        self.rate = rate
        self.model = profile.model
        self.topology = profile.topology
        self.comm = profile.comm
        equations = work.linearisation.equations
        self.materials = equations.materials
        self.step = equations.step if profile.kind == "womersley" else None
        if self.lagrangian.moves and (profile.kind != "plug" or self.topology.is_curved):
            self._require_plane(label)

    def _require_plane(self, label: str) -> None:
        facets = self.profile.facets
        edges = self.topology.facet_edges(facets, np.eye(3))
        vectors = np.cross(*edges) * self.topology.sense(facets)[:, None, None]
        shadow = np.linalg.norm(self.comm.allreduce(vectors.sum(axis=(0, 1))))
        if self.comm.allreduce(np.linalg.norm(vectors, axis=2).sum()) > (1 + PLANE) * shadow:
            raise cannot_differentiate(
                f"Inflow by the mesh, since {label} is not exactly plane", "use Velocity there"
            )

    def add(self, weights: np.ndarray) -> float:
        """Add all but the rate's part, and return the derivative by the rate."""
        profile = self.profile
        by_speeds = np.einsum("fun,fu->fn", profile.to_unknowns, weights)
        if profile.kind == "plug":
            area = self.comm.allreduce(profile.flux_weights.sum())
            by_rate = self.comm.allreduce(by_speeds.sum()) / area
            self._add_unknowns(np.full_like(by_speeds, self.rate / area), weights)
            samples.add_areas(self.lagrangian, self._on_facets(-by_rate * self.rate / area))
            return by_rate
        iterates = list(profile.iterates(self.rate, self.materials, self.step))
        self._add_unknowns(iterates[-1].speeds, weights)
        by_rate = 0.0
        by_shear = by_log_viscosity = np.zeros(len(weights))
        for k in reversed(range(len(iterates))):
            section = self._through_section(iterates[k], by_speeds, by_shear)
            by_rate += section.flow_rate
            by_log_viscosity = by_log_viscosity + section.log_viscosity
            by_speeds = np.zeros_like(by_speeds)
            if k:
                by_log_viscosity, by_shear = self._through_law(iterates[k - 1], by_log_viscosity, k)
        viscosity = self.materials.viscosity
        by_samples = self._on_cells(by_log_viscosity)[:, None] / viscosity / viscosity.shape[1]
        rates = np.full_like(viscosity, trial_rate(self.model, self.work.dofs))
        add_law(self.lagrangian, self.model, rates if self.model.has_law else None, by_samples)
        return by_rate

    def _add_unknowns(self, speeds: np.ndarray, weights: np.ndarray) -> None:
        """Add the change with the mesh of the unknowns that stand for these speeds."""
        if not self.lagrangian.moves:
            return
        dofs = self.work.dofs
        facets = self.profile.facets
        values = np.zeros((len(self.topology.volumes), 10))
        values[self._nodes(6)] = speeds
        w = cellwise.from_cell_values(self.topology.mesh, values)
        padded = np.zeros((len(facets), dofs.size))
        padded[:, dofs.normal] = weights
        velocity = -w * fd.FacetNormal(self.topology.mesh)
        samples.add_interpolant(self.lagrangian, velocity, facets, padded, 3 * dofs.order)

    def _through_section(
        self, iterate: Iterate, by_speeds: np.ndarray, by_shear: np.ndarray
    ) -> SectionWeights:
        """Add what one flow through the cross-section has of the drag, the slip and the rest."""
        profile = self.profile
        lagrangian = self.lagrangian
        data = profile.gathered(profile.section_data(iterate.viscosity, self.materials, self.step))
        by_speeds, by_shear = map(profile.gather, (by_speeds, by_shear))
        sliding = self.comm.allgather(len(profile.sliding))

        def shares() -> list[SectionWeights]:
            assert profile.section is not None
            whole = through_section(
                profile.section, self.rate, data, by_speeds, by_shear, lagrangian.moves
            )
            return whole.split(profile.counts, sliding)

        weights: SectionWeights = self.comm.scatter(on_root(self.comm, shares))
        level = largest(self.comm, iterate.viscosity)  # All data have been divided by it.
        lagrangian.add_derivative(Derived.DRAG, self._on_cells(weights.drag / level))
        by_friction = self._on_facets(weights.friction, profile.sliding)
        lagrangian.add_derivative(Derived.INVERSE_SLIP_LENGTH, by_friction)
        if lagrangian.moves:
            count = weights.nodes.shape[1]
            by_nodes = np.zeros((len(self.topology.volumes), 4 if count == 3 else 10, 3))
            np.add.at(by_nodes, self._nodes(count), weights.nodes)
            samples.add_positions(lagrangian, by_nodes)
        if self.step:
            self._add_acceleration(weights.inertia / level, weights.momentum / level)
        return weights

    def _add_acceleration(self, by_inertia: float, by_momentum: np.ndarray) -> None:
        """The inertia is ρ · shift, and the momentum ρ times the speeds of the history."""
        assert self.step is not None
        profile = self.profile
        dofs = self.work.dofs
        speeds = profile.speeds_of(self.step.history)
        by_density = self.step.shift * by_inertia + self.comm.allreduce(
            np.vdot(by_momentum, speeds)
        )
        samples.add_number(self.lagrangian, self.model.density, by_density)
        weights = self.materials.density * np.einsum("fnu,fn->fu", profile.to_speeds, by_momentum)
        self._add_unknowns(speeds, -weights)
        by_history = dofs.zeros()
        by_history[profile.facets, dofs.normal] = weights
        self.work.add_to_history(Kind.UNKNOWNS, "", by_history)

    def _through_law(
        self, iterate: Iterate, weights: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the derivative by the next log(viscosity) to those by this one and by its shear."""
        profile = self.profile
        lagrangian = self.lagrangian
        target, n = profile.law_for(iterate)

        def next_logarithm(data: np.ndarray) -> np.ndarray:
            viscosity, target = np.exp(data[:, :2].T)
            return np.log(towards(viscosity, target, data[:, 2], is_damped=count > 1))

        data = np.column_stack([np.log(iterate.viscosity), np.log(target), n])
        by_log, by_log_target, by_n = through_rows(next_logarithm, data, weights, np.ones(len(n))).T
        rate = lagrangian.spaces.on_cells(profile.shear_rates(iterate)[:, 0])
        lagrangian.follow(rate)
        for cells, law in self.model.viscosity:
            is_own = np.isin(profile.cells, np.arange(len(self.topology.volumes))[cells])
            for scalar, own in (
                (ufl.ln(law), by_log_target),
                (by_log_rate(self.model, law) / law, by_n),
            ):
                at_rate = ufl.replace(scalar, {self.model.shear_rate: rate})
                samples.add_centres(lagrangian, at_rate, self._on_cells(own * is_own))
        by_rates = np.asarray(lagrangian.take(rate))[profile.cells]
        greatest = largest(self.comm, iterate.shear)
        is_floored = iterate.shear < RATE_FLOOR * greatest
        is_greatest = iterate.shear == greatest
        by_floor, ties = self.comm.allreduce(np.array([by_rates @ is_floored, is_greatest.sum()]))
        return by_log, by_rates * ~is_floored + is_greatest * RATE_FLOOR * by_floor / ties

    def _nodes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The place of each facet's first nodes among those of the cells."""
        sides = self.topology.facet_side[self.profile.facets]
        return self.profile.cells[:, None], quadratic.FACET_NODES[sides, :count]

    def _on_cells(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.profile.cells, values, len(self.topology.volumes)).astype(float)

    def _on_facets(
        self, values: np.ndarray | float, facets: np.ndarray | None = None
    ) -> np.ndarray:
        spread = np.zeros(self.topology.facets.owned)
        spread[self.profile.facets if facets is None else facets] = values
        return spread
