"""The shear stress on the walls. It is constant on each facet."""

import firedrake as fd
import numpy as np

from mcsflow.discretisation.spaces import Spaces
from mcsflow.meshes.cellwise import cell_values
from mcsflow.meshes.topology import Topology


def wall_shear(topology: Topology, walls: np.ndarray, forces: np.ndarray) -> fd.Function:
    """The tangential force per area on the owned facets `walls`, from that on the exterior ones."""
    normals = np.cross(*topology.facet_edges(walls, np.full((1, 3), 1 / 3)))[:, 0]
    areas = topology.areas(walls)[:, None]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    tractions = forces[np.searchsorted(topology.exterior, walls)] / areas
    shear = np.zeros((topology.facets.owned, 3))
    shear[walls] = tractions - (tractions * normals).sum(axis=1, keepdims=True) * normals
    return Spaces(topology.mesh).on_facets(shear, "wall_shear")


def shear_of_stress(topology: Topology, stress: fd.Function) -> fd.Function:
    """The same on the whole boundary, for a stored flow that has only its stress."""
    outer = topology.exterior
    corners = cell_values(stress)
    cells, sides = (index[outer] for index in topology.facets.holders)
    means = corners[cells, 0]
    if corners.shape[1] == 4:
        means = (corners[cells].sum(axis=1) - corners[cells, sides]) / 3
    return wall_shear(
        topology, outer, -np.einsum("fde,fe->fd", means, topology.area_vectors(outer))
    )
