"""Every use of a Firedrake name that is not promised to stay. tests/test_internals.py guards it."""

import firedrake as fd
import numpy as np
from firedrake.slate.slac import compile_expression
from pyop2 import op2


def allow_empty_ranks(mesh: fd.MeshGeometry) -> None:
    """Give a rank without cells the facet table for Slate, which Firedrake fails to make."""
    if mesh.cell_set.total_size == 0:
        mesh.topology.cell_to_facets = op2.Dat(op2.DataSet(mesh.cell_set, (4, 2)), dtype=np.int8)


def slate_cell_matrices(tensor: fd.slate.TensorBase, mesh: fd.MeshGeometry) -> np.ndarray:
    """The matrix of a Slate expression on each of the rank's own cells.

    `assemble` has no way to give these, and is many times slower on a mixed space.
    """
    allow_empty_ranks(mesh)
    ((_, info),) = compile_expression(tensor)
    shape = tuple(int(n) for n in tensor.shape)
    matrices = op2.Dat(mesh.cell_set ** (shape[0] * shape[1]))
    coefficients = [tensor.coefficients()[i] for i, _ in info.coefficient_numbers]
    op2.par_loop(
        info.kernel,
        mesh.cell_set,
        matrices(op2.INC),
        *(f.dat(op2.READ, f.cell_node_map()) for f in (mesh.coordinates, *coefficients)),
        *(tensor.constants()[i].dat(op2.READ) for i in info.constant_numbers),
        mesh.cell_to_facets(op2.READ),
    )
    return matrices.data_ro.reshape(-1, *shape)
