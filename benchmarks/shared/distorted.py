"""A mesh without any symmetry, for the benchmarks and the tests."""

from typing import Any

import firedrake as fd
import numpy as np


def distorted_cube(n: int = 3, size: float = 1.0, **options: Any) -> fd.MeshGeometry:
    """Return a cube with plane sides and irregular cells, the same on any number of ranks."""
    mesh = fd.UnitCubeMesh(n, n, n, **options)
    x = mesh.coordinates.dat.data
    x += 0.8 / n * x * (1 - x) * np.sin(17 * x[:, [1, 2, 0]] + 29 * x[:, [2, 0, 1]] + 1)
    x *= size
    return mesh
