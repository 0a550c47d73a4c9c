"""PETSc preconditioners for matrices of square blocks, and for saddle points built on them.

They know matrices, patches and transfers, and nothing of meshes or forms. Each is the context of
a PETSc PC of type python: `context.install(pc)` makes it so. When the values of the PC's matrix
change, it keeps what depends on the structure alone.
"""

import firedrake  # noqa: F401  (it must be the one to start PETSc)

from .auxiliary import AuxiliarySpace, CycleConfig, PostSmoother
from .laplacian import PressureLaplacian
from .saddle import BlockTriangular, SchurApproximation
from .smoother import PatchSmoother, SmootherConfig

__all__ = [
    "AuxiliarySpace",
    "BlockTriangular",
    "CycleConfig",
    "PatchSmoother",
    "PostSmoother",
    "PressureLaplacian",
    "SchurApproximation",
    "SmootherConfig",
]
