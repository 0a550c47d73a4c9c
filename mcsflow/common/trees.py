"""A k-d tree that is safe in a process which has run Firedrake's kernels."""

import numpy as np
from scipy.spatial import KDTree


def tree_of(points: np.ndarray) -> KDTree:
    """Return a tree that splits its boxes at their middles, and not at the median.

    A kernel that is linked with -ffast-math makes its process flush subnormal numbers to zero.
    SciPy splits just above a median that is also the minimum, which at zero then never ends.
    """
    return KDTree(points, balanced_tree=False)
