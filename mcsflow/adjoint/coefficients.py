"""The chain rules of the coefficients in `Derived`, back to the data and the mesh."""

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from mcsflow.adjoint.geometry import determinant
from mcsflow.adjoint.lagrangian import Lagrangian
from mcsflow.adjoint.rows import through_rows
from mcsflow.adjoint.samples import (
    add_areas,
    add_centres,
    add_facet_centres,
    add_positions,
    add_volumes,
    changes,
)
from mcsflow.adjoint.solved import Pass
from mcsflow.discretisation import penalties, stresses
from mcsflow.discretisation.derived import Derived
from mcsflow.discretisation.matrices import divided
from mcsflow.meshes import cellwise, stretching
from mcsflow.physics.term import TermData
from mcsflow.physics.terms.penalties import slope_weights
from mcsflow.problems.conditions import Slip

TIE = 1e-9  # Weights that differ by less are equal, and share the derivative of their maximum.


def follow(work: Pass) -> None:
    """Follow those that can change."""
    lagrangian = work.lagrangian
    data = work.linearisation.data
    model = data.model
    slips = changes(lagrangian, *(region.data for region in model.regions_of(Slip)))
    lagrangian.follow(Derived.DRAG, changes(lagrangian, *(scalar for _, scalar in model.drag)))
    lagrangian.follow(Derived.INVERSE_SLIP_LENGTH, slips)
    lagrangian.follow(Derived.SLOPE_WEIGHT, slips or lagrangian.moves)
    lagrangian.follow(Derived.MEAN_WEIGHT, lagrangian.moves)
    lagrangian.follow(Derived.STRESS_BASIS, lagrangian.moves)
    lagrangian.follow(Derived.NORMAL_BACKFLOW, bool(data.backflow and [*data.backflow.slopes()]))


def add_coefficients(work: Pass) -> None:
    """Take their derivatives out of the Lagrangian, and pass them on. Collective."""
    lagrangian = work.lagrangian
    data = work.linearisation.data
    if (by_drag := lagrangian.take(Derived.DRAG)) is not None:
        for cells, scalar in data.model.drag:
            own = np.zeros_like(by_drag)
            own[cells] = by_drag[cells]
            add_centres(lagrangian, scalar, own)
    add_geometric(lagrangian, data)
    if (by_inverse := lagrangian.take(Derived.INVERSE_SLIP_LENGTH)) is not None:
        outer = work.dofs.topology.exterior
        by_lengths = np.zeros_like(by_inverse)
        by_lengths[outer] = -divided(by_inverse[outer], data.materials.slip_length**2)
        for region in data.model.regions_of(Slip):
            add_facet_centres(lagrangian, region.data, region.facets, by_lengths)


def add_geometric(lagrangian: Lagrangian, data: TermData) -> None:
    """The same for the penalties' weights and the stress basis."""
    if (w := data.options.penalty_weights) is not None:
        by_w = np.zeros_like(w)
        if (by_slope := lagrangian.take(Derived.SLOPE_WEIGHT)) is not None:
            by_w += _add_slope_weights(lagrangian, data, w, by_slope)
        if (by_mean := lagrangian.take(Derived.MEAN_WEIGHT)) is not None:
            is_greatest = w >= w.max(axis=1, keepdims=True) - TIE
            by_w += is_greatest * (by_mean / is_greatest.sum(axis=1))[:, None]
        if lagrangian.moves:
            _add_stretches(lagrangian, by_w * (w > 0))
    if (by_tensors := lagrangian.take(Derived.STRESS_BASIS)) is not None:
        _add_stress_basis(lagrangian, by_tensors)


def _add_slope_weights(
    lagrangian: Lagrangian, data: TermData, w: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Add their change with slip lengths, areas and volumes, and return the derivative by w.

    In series, the weight is W / (1 + 2 W length), for W = w · area · mean(1 / volume) / 3.
    """
    topology = lagrangian.topology
    facets = topology.facets
    of_facets, over_height, in_series = slope_weights(data)
    lengths = np.zeros_like(weights)
    lengths[topology.exterior] = np.nan_to_num(data.materials.slip_length, posinf=0)
    lagrangian.add_derivative(Derived.INVERSE_SLIP_LENGTH, 2 * weights * (in_series * lengths) ** 2)
    by_log = weights * divided(in_series**2, over_height)
    add_areas(lagrangian, by_log / topology.all_areas, interior=True)
    by_inverse_volumes = facets.with_halo(by_log / facets.sums(1 / topology.volumes))
    add_volumes(lagrangian, -by_inverse_volumes[facets.of_cells].sum(axis=1) / topology.volumes**2)
    is_greatest = w >= facets.with_halo(facets.extremes(w, MPI.MAX))[facets.of_cells] - TIE
    ties = topology.neighbours.summed(is_greatest.reshape(-1, 1).astype(float))[:, 0]
    return is_greatest * facets.with_halo(divided(by_log, of_facets * ties))[facets.of_cells]


def _add_stretches(lagrangian: Lagrangian, weights: np.ndarray) -> None:
    """Add Σ weights · w. It follows from a cell's corners, and from the shapes of their stars."""
    topology = lagrangian.topology
    vertices = topology.vertices
    corners = topology.points[topology.corners]
    stars = stretching.star_shapes(vertices, corners)
    ratios = vertices.with_halo(stretching.eigenvalue_ratios(stars))[vertices.of_cells]
    corners = corners - corners[:, :1]
    thicknesses = cellwise.thicknesses(cellwise.barycentric_gradients(corners))

    def w(corners: np.ndarray, ratios: np.ndarray) -> np.ndarray:
        elongations = stretching.elongations_among(corners, ratios)
        return penalties.weights_for(np.minimum(stretching.aspects(corners), elongations[:, None]))

    by_corners = through_rows(lambda c: w(c, ratios), corners, weights, thicknesses)
    by_ratios = through_rows(lambda r: w(corners, r), ratios, weights, ratios.min(axis=1))
    by_ratios = vertices.summed(
        np.bincount(vertices.of_cells.ravel(), by_ratios.ravel(), vertices.total).astype(float)
    )
    least = np.linalg.eigvalsh(stars)[:, 0]
    by_stars = through_rows(stretching.eigenvalue_ratios, stars, by_ratios, least)
    by_shapes = vertices.with_halo(by_stars)[vertices.of_cells].sum(axis=1)
    by_corners += through_rows(stretching.cell_shapes, corners, by_shapes)
    add_positions(lagrangian, by_corners)


def _add_stress_basis(lagrangian: Lagrangian, weights: np.ndarray) -> None:
    mesh = lagrangian.mesh
    jacobians = stresses.central_jacobians(mesh)
    thicknesses = np.linalg.svd(jacobians, compute_uv=False)[:, -1]
    by_jacobians = through_rows(stresses.basis_tensors, jacobians, weights, thicknesses)
    weight = cellwise.from_cell_values(mesh, by_jacobians[:, None])
    lagrangian.add(6 * ufl.inner(weight, ufl.Jacobian(mesh)) / determinant(mesh) * fd.dx(degree=1))
