"""The shear stress on the walls, and its averages over time. All are constant on each facet."""

from dataclasses import dataclass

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


@dataclass(frozen=True, eq=False)
class Averages:
    """The integrals of the shear and of its size on each owned facet, from the time `since` on."""

    since: float
    integrals: np.ndarray

    def after(self, start: float, end: float, old: np.ndarray, new: np.ndarray) -> "Averages":
        """With a step added, by the trapezoidal rule, in which the shear goes from old to new."""
        share = np.clip((end - self.since) / (end - start), 0, 1)
        ends = [np.column_stack([shear, np.linalg.norm(shear, axis=1)]) for shear in (old, new)]
        mean = share / 2 * ends[0] + (1 - share / 2) * ends[1]
        return Averages(self.since, self.integrals + share * (end - start) * mean)

    def mean_size(self, time: float) -> np.ndarray:
        return self.integrals[:, 3] / (time - self.since)

    def oscillatory_index(self) -> np.ndarray:
        net = np.linalg.norm(self.integrals[:, :3], axis=1)
        gross = self.integrals[:, 3]
        return np.maximum(1 - np.divide(net, gross, out=np.ones_like(net), where=gross > 0), 0) / 2
