"""PETSc matrices on a mesh's facets or vertices, summed from a matrix on each cell."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from mcsflow.common.chunks import chunks
from mcsflow.meshes.nodes import Nodes


def sum_cells(
    nodes: Nodes, width: int, neighbours: np.ndarray, matrices: Callable[[slice], np.ndarray]
) -> PETSc.Mat:
    """Sum cell matrices into a BAIJ matrix. `neighbours` bounds the blocks in each row."""
    border = np.zeros(nodes.total, np.int64)
    border[nodes.of_cells[(nodes.of_cells >= nodes.owned).any(axis=1)]] = 1
    near = np.minimum(neighbours, nodes.owned)
    far = np.minimum(neighbours, nodes.count - nodes.owned) * (nodes.summed(border) > 0)
    size = (width * nodes.owned, width * nodes.count)
    counts = tuple(n.astype(PETSc.IntType) if nodes.owned else 0 for n in (near, far))
    matrix = PETSc.Mat().createBAIJ((size, size), width, nnz=counts, comm=nodes.comm)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    for cells in chunks(len(nodes.of_cells)):
        blocks = nodes.numbers[nodes.of_cells[cells]]
        values = matrices(cells).reshape(len(blocks), -1)
        matrix.setValuesBlockedRCV(blocks, blocks, values, addv=True)
    matrix.assemble()
    return matrix


def p1_laplacian(
    vertices: Nodes, gradients: np.ndarray, weights: np.ndarray, free: np.ndarray
) -> PETSc.Mat:
    """(k ∇p, ∇q) on continuous linear functions, where `weights` is k |T| on each cell.

    `gradients` are those of the barycentric coordinates. `free` is 0 at each cell's Dirichlet
    vertices, whose rows keep only their diagonal, and 1 at the others.
    """
    cells = gradients @ gradients.transpose(0, 2, 1) * weights[:, None, None]
    cells *= np.maximum(free[:, :, None] * free[:, None, :], np.eye(4))
    return sum_cells(vertices, 1, 3 + vertices.cell_counts, cells.__getitem__).convert("aij")
