"""The rigid motions that a problem leaves free."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from mcsflow.common.errors import InputError
from mcsflow.common.parallel import largest
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.operators.a_block import ABlock, Role
from mcsflow.discretisation.p1 import rigid_motions
from mcsflow.meshes.quadratic import with_midpoints
from mcsflow.meshes.topology import Topology
from mcsflow.physics.discrete import DiscreteProblem
from mcsflow.problems.conditions import Slip

GRAZING = 0.25  # the most of a motion that may cross a faceted wall, in the mean square's root
SMOOTH = 0.35  # the most of that which may be left after averaging round each vertex


@dataclass(frozen=True, eq=False)
class FreeMotions:
    """Columns of weights on `rigid_motions`, in the coordinates of `centred`.

    Attributes:
        weights: the motions that nothing holds, or only the facets of a curved wall.
        exact: those among them that are free in the discrete problem too.
        misfit: how much of the others crosses the facets, or is lost on curved cells.
        is_loose: whether the conditions allow any motion, even one that friction brakes.
        needs_outlets: whether they allow one that passes through a resistance. That holds it, but
            may leave A singular.
    """

    weights: np.ndarray
    exact: np.ndarray
    misfit: float
    is_loose: bool
    needs_outlets: bool


def centred(topology: Topology, points: np.ndarray) -> np.ndarray:
    return (points - topology.centre) / topology.diameter


def motion_unknowns(dofs: FacetDofs, weights: np.ndarray) -> np.ndarray:
    """For each motion, its unknowns on each owned facet."""
    fields = dofs.facet_fields(np.arange(dofs.facets.owned))
    motions = rigid_motions(centred(dofs.topology, fields.points))
    return np.array([fields.unknowns(u) for u in np.tensordot(weights.T, motions, 1)])


def free_motions(problem: DiscreteProblem, block: ABlock, resistances: np.ndarray) -> FreeMotions:
    """The motions that no condition, term of `block` or outlet's resistance holds. Collective."""
    model = problem.model
    topology = model.topology
    outer = model.topology.exterior
    fixed = problem.dirichlet_mask[outer]
    sliding = np.zeros(len(outer), bool)
    for region in model.regions:
        sliding[np.searchsorted(outer, region.facets)] = isinstance(region.condition, Slip)
    normals = topology.area_vectors(outer)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    motions = rigid_motions(centred(topology, topology.points[topology.facet_corners[outer]]))
    across = np.einsum("mfad,fd->mfa", motions, normals)
    along = motions - across[..., None] * normals[:, None]
    held = [
        across[:, fixed[:, 0] & ~sliding],
        along[:, fixed[:, problem.dofs.tangential.start]],
        _seams(topology),
    ]
    allowed = _kernel(np.sum([_gram(topology, part) for part in held], axis=0))
    is_loose = False
    needs_outlets = False
    if allowed.size:
        grazing = _grazing(
            topology, outer[sliding], motions[:, sliding], across[:, sliding], allowed
        )
        is_loose = bool(grazing.size)
        unthrottled = grazing @ _kernel(
            grazing.T @ _outflow(problem, across, resistances) @ grazing
        )
        needs_outlets = unthrottled.size < grazing.size
        allowed = _unresisted(block, unthrottled if needs_outlets else grazing)
    crossing, size = (
        allowed.T @ _gram(topology, a[:, sliding]) @ allowed for a in (across, motions)
    )
    misfit = (np.trace(crossing) / np.trace(size)) ** 0.5 if np.trace(crossing) > 0 else 0.0
    if topology.is_curved and allowed.size:  # Curved cells hold no rotation exactly.
        nodes = topology.cell_points()
        bulges = abs(nodes - with_midpoints(nodes[:, :4])).max(axis=(1, 2)) / topology.extents
        misfit = max(misfit, 0.2 * largest(topology.comm, bulges))
    return FreeMotions(allowed, allowed @ _kernel(crossing), misfit, is_loose, needs_outlets)


def _gram(topology: Topology, values: np.ndarray) -> np.ndarray:
    rows = values.reshape(6, values.size // 6)
    return topology.comm.allreduce(rows @ rows.T)


def _kernel(gram: np.ndarray) -> np.ndarray:
    strengths, modes = np.linalg.eigh(gram)
    return modes[:, strengths <= 1e-13 * strengths.max(initial=1)]


def _outflow(problem: DiscreteProblem, across: np.ndarray, resistances: np.ndarray) -> np.ndarray:
    """The Gram matrix of the motions' mean speeds through the outlets that have a resistance."""
    topology = problem.topology
    gram = np.zeros((6, 6))
    for region, resistance in zip(problem.outlets.regions, resistances, strict=True):
        if resistance:
            areas = topology.areas(region.facets)
            speeds = across[:, np.searchsorted(topology.exterior, region.facets)].mean(axis=2)
            mean = problem.comm.allreduce(speeds @ areas) / problem.comm.allreduce(areas.sum())
            gram += np.outer(mean, mean)
    return gram


def _seams(topology: Topology) -> np.ndarray:
    """The jump of each motion between the two ends of a period."""
    if not topology.is_periodic:
        return np.empty((6, 0))
    seams = topology.points[topology.corners] - topology.vertex_points[topology.vertices.of_cells]
    return rigid_motions(seams / topology.diameter) - rigid_motions(0 * seams)


def _grazing(
    topology: Topology, facets: np.ndarray, motions: np.ndarray, across: np.ndarray, of: np.ndarray
) -> np.ndarray:
    """The combinations `of` the motions that slide along the surface which `facets` stand for.

    On a ball or a pipe they cross the flat facets a little, in and out by turns. So the crossing
    is small, and most of it cancels round each vertex.
    """
    vertices = topology.vertices
    corners = topology.facet_vertices[facets].ravel()
    areas = topology.areas(facets)[:, None] / topology.diameter**2

    def at_vertices(values: np.ndarray) -> np.ndarray:
        return vertices.summed(np.bincount(corners, (areas * values).ravel(), vertices.total) * 1.0)

    masses = np.maximum(at_vertices(np.ones(3)), 1e-300)
    means = np.array([at_vertices((u + u.sum(axis=1, keepdims=True)) / 4) for u in across])
    smooth, whole, size = (
        of.T @ _gram(topology, values) @ of
        for values in (means / masses**0.5, across * areas**0.5, motions * areas[..., None] ** 0.5)
    )
    floor = 1e-12 * (np.trace(size) or 1) * np.eye(len(size))
    shares, modes = scipy.linalg.eigh(whole, size + floor)
    modes = np.linalg.qr(modes[:, shares <= GRAZING**2])[0]
    if modes.size:
        shares, kept = scipy.linalg.eigh(*(modes.T @ a @ modes for a in (smooth, whole + floor)))
        modes = np.linalg.qr(modes @ kept[:, shares <= SMOOTH**2])[0]
    return of @ modes


def _unresisted(block: ABlock, motions: np.ndarray) -> np.ndarray:
    """The combinations of `motions` against which no term of A works, as a drag would."""
    if not motions.size:
        return motions
    comm = block.topology.comm
    x = motion_unknowns(block.dofs, motions)
    forces = np.zeros_like(x)
    diagonal = abs(block.diagonal())
    if block.topology.is_curved:  # There the viscous term brakes a rotation by its error alone.
        block = block.without(Role.VISCOUS)
    for motion, force in zip(x, forces, strict=True):
        block.add_product(motion, force)
    size = comm.allreduce((x**2 * diagonal).sum())
    _, strengths, modes = np.linalg.svd(comm.allreduce(np.einsum("mfi,nfi->mn", x, forces)))
    free = modes[strengths <= 1e-15 * size]
    rest = np.divide(
        np.tensordot(free, forces, 1) ** 2, diagonal, where=diagonal > 0, out=0 * x[: len(free)]
    )
    if not block.is_symmetric and comm.allreduce(rest.sum()) > 1e-22 * size:
        raise InputError(
            "The boundary conditions leave a rigid motion free that the extra term deflects but "
            "does not brake, so the flow may not be determined: hold the fluid with NoSlip, a slip "
            "length or a drag."
        )
    return motions @ free.T
