"""The forms of two penalties that keep the methods right on stretched cells.

The methods tie a cell to its neighbour only by the mean of the tangential velocity on their facet.
Where cells are longer than the gap is wide, they can shear past each other at little cost. Both
penalties vanish on a smooth flow.
"""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import dot
from ufl.core.expr import Expr

from mcsflow.common.errors import InputError
from mcsflow.discretisation import forms
from mcsflow.discretisation.derived import Derived
from mcsflow.discretisation.spaces import Spaces
from mcsflow.meshes.stretching import REGULAR
from mcsflow.meshes.topology import Topology

NAME = "the penalty for stretched cells"


def weights(stabilise: Any, topology: Topology) -> np.ndarray | None:
    """w = max(0, 1 − 9/a²) for each owned cell's stretch a over each of its facets. Collective.

    With "auto" it is zero on the cells that need no penalties. It is None if there are none at all.
    """
    is_given = isinstance(stabilise, bool | np.bool_)
    if not (is_given or (isinstance(stabilise, str) and stabilise == "auto")):
        raise InputError(f"stabilise is {stabilise!r}: use 'auto', True or False.")
    if not (stabilise if is_given else topology.is_stretched):
        return None
    w = weights_for(topology.stretches)
    return w if is_given else w * topology.stretched[:, None]


def weights_for(stretches: np.ndarray) -> np.ndarray:
    return np.maximum(0, 1 - (REGULAR / stretches) ** 2)


def slope(spaces: Spaces, u: Expr) -> Expr:
    """The trace that the slope penalty acts on: (I − Π⁰) u_t, and at order 2 all of u_t."""
    mesh = spaces.mesh
    if spaces.order == 1:
        u = ufl.grad(u) * ufl.geometry.FacetJacobian(mesh) * forms.from_centre(mesh)
    return u - dot(u, fd.FacetNormal(mesh)) * fd.FacetNormal(mesh)


def slope_allows_slip(spaces: Spaces) -> bool:
    """Whether `slope` is zero for a velocity that slides along a wall."""
    return spaces.order == 1


def mean_penalty(spaces: Spaces, weights: np.ndarray, nu: Expr) -> fd.slate.TensorBase:
    """3 w ν/h ‖Π(û − u)_t‖² on each cell's boundary, with Π⁰ at order 1 and Π¹ at order 2."""
    w = spaces.on_cells(weights.max(axis=1), Derived.MEAN_WEIGHT)
    stiffness = 3 * w * nu / forms.height(spaces)
    if spaces.order == 2:
        J = forms.projected_jump(spaces)
        return J.T * (forms.facet_mass(spaces, stiffness) * J)
    u, u_hat, _ = fd.TrialFunctions(spaces.kinematic)
    v, v_hat, _ = fd.TestFunctions(spaces.kinematic)
    jumps = dot(forms.jump(spaces, u, u_hat), forms.jump(spaces, v, v_hat))
    return fd.Tensor(forms.cell_boundaries(spaces, stiffness * jumps))
