"""The condition numbers of both A-blocks in NGSolve: an independent check of conditioning.py.

    python ngsolve_conditioning.py MESH.msh [--alphas 4 6 12 24]

MESH is as for ngsolve_stokes.py, whose forms are used. A is scaled by its 6 x 6 facet blocks, so
the result does not depend on the basis. Prints one JSON line, with MCS first and then HDG for each
penalty α. Needs `pip install ngsolve numpy scipy`, in an environment apart from Firedrake's.
This writes the paper's mesh of level 1:

    ./run python benchmarks/shared/worker.py write_mesh '{"level": 1, "path": "cube.msh"}'
"""

import argparse
import json

import ngsolve as ng
import numpy as np
from ngsolve_stokes import a_block, read_mesh
from scipy import sparse
from scipy.sparse.linalg import eigsh


def condition_number(mesh: ng.Mesh, method: str, alpha: float = 0) -> float:
    """Return λ_max / λ_min of A x = λ M x, where M has the diagonal blocks of A."""
    space, matrix = a_block(mesh, method, alpha)
    free = space.FreeDofs()
    facets = [space.GetDofNrs(face) for face in mesh.faces]
    dofs = np.concatenate([facet for facet in facets if free[facet[0]]])
    rows, columns, values = map(np.array, matrix.COO())
    A = sparse.csr_array((values, (rows, columns)))[dofs][:, dofs].tocsc()
    M = sparse.block_diag([A[i : i + 6, i : i + 6] for i in range(0, len(dofs), 6)], "csc")
    (greatest,) = eigsh(A, 1, M, which="LA", return_eigenvectors=False)
    (least,) = eigsh(A, 1, M, sigma=0, return_eigenvectors=False)
    return float(greatest / least)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mesh")
    parser.add_argument("--alphas", type=float, nargs="+", default=[4, 6, 12, 24])
    arguments = parser.parse_args()
    mesh = read_mesh(arguments.mesh)
    hdg = {alpha: condition_number(mesh, "hdg", alpha) for alpha in arguments.alphas}
    print(json.dumps({"cells": mesh.ne, "mcs": condition_number(mesh, "mcs"), "hdg": hdg}))
