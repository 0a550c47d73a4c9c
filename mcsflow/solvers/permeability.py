"""How readily fluid crosses each facet under a smooth force: the weights of the Darcy Laplacian."""

import numpy as np
from petsc4py import PETSc

from mcsflow.methods import kernels
from mcsflow.methods.operators import ABlock
from mcsflow.preconditioners.base import event


def darcy_weights(block: ABlock, embedding: PETSc.Mat, coarse: PETSc.KSP) -> np.ndarray:
    """A diagonal stand-in for A⁻¹ on the scaled flux of each owned facet.

    A pressure that varies slowly along a channel drives the flow w = −K ∇p, where K is the
    velocity under a unit force. K is found roughly in P1. What P1 cannot resolve is the inverse
    of A's diagonal, which is one.
    """
    topology = block.topology
    vertices, facets = topology.vertices, topology.facets
    unit = embedding.getPythonContext().unit
    normals = topology.area_vectors(np.arange(facets.owned))
    response = np.zeros(facets.owned)  # |F|² n·K n
    w, load = coarse.getOperators()[0].createVecs()
    masses = vertices.volumes(topology.volumes) / 4
    with event("Permeability"):
        for axis in range(3):
            load.zeroEntries()
            load.array[axis::3] = unit * masses
            coarse.solve(load, w)
            at_vertices = vertices.with_copies(unit * w.array_r.reshape(-1, 3))
            mean = sum(at_vertices[corner] for corner in topology.facet_vertices.T) / 3
            response += normals[:, axis] * np.einsum("fd,fd->f", normals, mean)
    scale = kernels.flux_weight() * block.scale[: facets.owned, 0]
    conductance = np.maximum(response, 0) / (0.75 * facets.volumes(topology.volumes))
    return 1 + np.divide(conductance, scale**2, out=np.zeros_like(scale), where=scale != 0)
