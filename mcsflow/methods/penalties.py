"""Two penalties that keep the methods right on stretched cells. Both vanish on a smooth flow.

The methods tie a cell to its neighbour only by the mean of the tangential velocity on their facet.
Where cells are longer than the gap is wide, they can shear past each other at little cost.
"""

import firedrake as fd
import numpy as np
import ufl
from ufl import avg, dot
from ufl.core.expr import Expr

from mcsflow.methods.forms import cell_boundaries, from_centre, height, jump
from mcsflow.methods.spaces import Spaces, tangents
from mcsflow.methods.terms import Term

SOUND_ASPECT = 3.0  # up to which a cell needs no penalty


def weight(aspects: np.ndarray) -> np.ndarray:
    """w = max(0, 1 − 9/a²)."""
    return np.maximum(0, 1 - (SOUND_ASPECT / aspects) ** 2)


def slope(mesh: fd.MeshGeometry, u: Expr) -> Expr:
    """(I − Π⁰) u_t on a facet, for a linear u, in the facet's frame."""
    return tangents(mesh).T * ufl.grad(u) * ufl.geometry.FacetJacobian(mesh) * from_centre(mesh)


def slope_penalty(spaces: Spaces, stiffness: fd.Function, data: Expr | None, degree: int) -> Term:
    """stiffness ‖(I − Π⁰)[u_t]‖² on each facet. On the boundary the jump is u − `data`."""
    mesh = spaces.mesh
    u, v = (slope(mesh, w(spaces.velocity)) for w in (fd.TrialFunction, fd.TestFunction))
    inside = avg(stiffness) * dot(ufl.jump(u), ufl.jump(v)) * fd.dS(degree=2)
    form = inside + stiffness * dot(u, v) * fd.ds(degree=2)
    load = (
        None if data is None else stiffness * dot(data, spaces.tangents * v) * fd.ds(degree=degree)
    )
    return Term("the penalty for stretched cells", form, load=load)


def mean_penalty(spaces: Spaces, w_nu: fd.Function) -> Term:
    """3 w ν/h ‖Π⁰(û − u)_t‖² on each cell's boundary. HDG has such a term of its own."""
    mesh = spaces.mesh
    u, u_hat, _ = fd.TrialFunctions(spaces.kinematic)
    v, v_hat, _ = fd.TestFunctions(spaces.kinematic)
    integrand = 3 * w_nu / height(mesh) * dot(jump(mesh, u, u_hat), jump(mesh, v, v_hat))
    return Term("the penalty for stretched cells", fd.Tensor(cell_boundaries(mesh, integrand)))
