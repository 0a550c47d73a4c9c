"""Two penalties that keep the methods right on stretched cells. Both vanish on a smooth flow.

The methods tie a cell to its neighbour only by the mean of the tangential velocity on their facet.
Where cells are longer than the gap is wide, they can shear past each other at little cost.
"""

import firedrake as fd
import numpy as np
import ufl
from ufl import avg, dot
from ufl.core.expr import Expr

from mcsflow.discretisation.forms import (
    cell_boundaries,
    facet_mass,
    from_centre,
    height,
    jump,
    projected_jump,
)
from mcsflow.discretisation.spaces import Spaces
from mcsflow.meshes.topology import Topology
from mcsflow.physics.term import Term

PENALTY_MIN_ASPECT = 3.0  # up to which a cell needs no penalty


def weight(aspects: np.ndarray) -> np.ndarray:
    """w = max(0, 1 − 9/a²)."""
    return np.maximum(0, 1 - (PENALTY_MIN_ASPECT / aspects) ** 2)


def slope(spaces: Spaces, u: Expr) -> Expr:
    """(I − Π⁰) u_t on a facet, for a linear u. At order 2 it is the whole of u_t."""
    mesh = spaces.mesh
    if spaces.order == 1:
        u = ufl.grad(u) * ufl.geometry.FacetJacobian(mesh) * from_centre(mesh)
    return u - dot(u, fd.FacetNormal(mesh)) * fd.FacetNormal(mesh)


def slope_penalty(spaces: Spaces, stiffness: fd.Function, data: Expr | None, degree: int) -> Term:
    """stiffness ‖(I − Π⁰)[u_t]‖² on each facet. On the boundary the jump is u − `data`."""
    rule = {"degree": 2 * spaces.order}
    u, v = (slope(spaces, w(spaces.velocity)) for w in (fd.TrialFunction, fd.TestFunction))
    inside = avg(stiffness) * dot(ufl.jump(u), ufl.jump(v)) * fd.dS(**rule)
    form = inside + stiffness * dot(u, v) * fd.ds(**rule)
    load = None if data is None else stiffness * dot(data, v) * fd.ds(degree=degree)
    return Term("the penalty for stretched cells", form, load=load)


def mean_penalty(spaces: Spaces, topology: Topology, nu: np.ndarray) -> Term:
    """3 w ν/h ‖Π⁰(û − u)_t‖² on each cell's boundary, at order 2 with Π¹. HDG has its own."""
    name = "the penalty for stretched cells"
    w = weight(topology.stretches.max(axis=1))
    stiffness = 3 * spaces.on_cells(w * nu) / height(spaces)
    if spaces.order == 2:
        J = projected_jump(spaces)
        return Term(name, J.T * (facet_mass(spaces, stiffness) * J))
    u, u_hat, _ = fd.TrialFunctions(spaces.kinematic)
    v, v_hat, _ = fd.TestFunctions(spaces.kinematic)
    integrand = stiffness * dot(jump(spaces, u, u_hat), jump(spaces, v, v_hat))
    return Term(name, fd.Tensor(cell_boundaries(spaces, integrand)))
