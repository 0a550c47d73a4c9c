"""The rigid motions that a problem leaves free."""

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.topology import Topology
from mcsflow.methods.linears import FacetFields, rigid_motions
from mcsflow.methods.operators import ABlock


def check_rigid_motions(block: ABlock, fixed: np.ndarray) -> bool:
    """Refuse a rigid motion that costs nothing. True if there is one that only friction holds."""
    allowed = _allowed(block.topology, fixed)
    free = _unresisted(block, allowed)
    if free.size:
        raise InputError(
            f"The boundary conditions leave a rigid motion free ({_describe(free)}), so the flow "
            "is not determined: hold the fluid with NoSlip, Velocity or Inflow on some boundary."
        )
    return bool(allowed.size)


def _allowed(topology: Topology, fixed: np.ndarray) -> np.ndarray:
    """The motions that the fixed unknowns allow, as columns of weights on `rigid_motions`."""
    facets = topology.exterior
    normals = topology.area_vectors(facets)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    corners = topology.points[topology.facet_corners[facets]]
    motions = rigid_motions((corners - topology.centre) / topology.diameter)
    across = np.einsum("mfad,fd->mfa", motions, normals)
    along = motions - across[..., None] * normals[:, None]
    held = [across[:, fixed[facets, 0]], along[:, fixed[facets, 3]]]
    if topology.is_periodic:
        seams = (
            topology.points[topology.corners] - topology.vertex_points[topology.vertices.of_cells]
        )
        held.append(rigid_motions(seams / topology.diameter) - rigid_motions(0 * seams))
    rows = np.hstack([part.reshape(6, part.size // 6) for part in held])
    strengths, modes = np.linalg.eigh(topology.comm.allreduce(rows @ rows.T))
    return modes[:, strengths <= 1e-13 * strengths[-1]]


def _unresisted(block: ABlock, motions: np.ndarray) -> np.ndarray:
    """The combinations of `motions` against which no term of A works, as a drag would."""
    if not motions.size:
        return motions
    topology = block.topology
    fields = FacetFields(topology, np.arange(topology.facets.owned))
    corners = (topology.points[topology.facet_corners] - topology.centre) / topology.diameter
    x = np.array([fields.unknowns(u) for u in np.tensordot(motions.T, rigid_motions(corners), 1)])
    forces = np.zeros_like(x)
    for motion, force in zip(x, forces, strict=True):
        block.add_product(motion, force)
    work = topology.comm.allreduce(np.einsum("mfi,nfi->mn", x, forces))
    round_off = 1e-15 * topology.comm.allreduce((x**2 * abs(block.diagonal())).sum())
    _, strengths, modes = np.linalg.svd(work)
    return motions @ modes[strengths <= round_off].T


def _describe(free: np.ndarray) -> str:
    if free.shape[1] > 1:
        return f"{free.shape[1]} of the 6"
    shift, spin = free[:3, 0], free[3:, 0]
    turns = np.linalg.norm(spin) > 1e-6
    axis = spin if turns else shift
    axis = np.round(axis / axis[np.argmax(abs(axis))], 3) + 0.0
    return f"{'rotation about' if turns else 'translation along'} {tuple(axis.tolist())}"
