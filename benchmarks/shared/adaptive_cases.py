"""Flows with a singular edge or a curved wall, for meshes that adapt. All are collective."""

import firedrake as fd
import gmsh
import numpy as np
import ufl
from cases import gmsh_mesh
from ufl.core.expr import Expr

import mcsflow as mf

OPENING = 3 * np.pi / 2  # the angle of the fluid at the re-entrant edge
EXPONENT = 0.5444837368  # λ, the least positive root of sin(λ ω) = λ |sin ω|
HEIGHT = 0.5  # of the L-shaped prism


def l_prism(size: float) -> fd.MeshGeometry:
    """Return (−1, 1)² less its quarter x > 0 > y, extruded, with the boundaries ends and sides."""

    def draw() -> None:
        occ = gmsh.model.occ
        whole, quarter = occ.addBox(-1, -1, 0, 2, 2, HEIGHT), occ.addBox(0, -1, 0, 1, 1, HEIGHT)
        occ.cut([(3, whole)], [(3, quarter)])

    return gmsh_mesh(draw, lambda box: "sides" if np.ptp(box[:, 2]) else "ends", lambda *_: size)


def edge_velocity(mesh: fd.MeshGeometry) -> Expr:
    """Return the Stokes flow round the edge x = y = 0 that behaves as r^λ, without slip."""
    x, y, _ = fd.SpatialCoordinate(mesh)
    # The angle is measured from the bisector, so that its jump lies outside the fluid.
    phi = ufl.variable(OPENING / 2 + fd.atan2(-x - y, y - x))
    more, less = 1 + EXPONENT, 1 - EXPONENT
    psi = np.cos(EXPONENT * OPENING) * (fd.sin(more * phi) / more - fd.sin(less * phi) / less)
    psi += fd.cos(less * phi) - fd.cos(more * phi)
    slope = ufl.diff(psi, phi)
    along_x = more * psi * fd.sin(phi) + slope * fd.cos(phi)
    along_y = slope * fd.sin(phi) - more * psi * fd.cos(phi)
    return (x * x + y * y) ** (EXPONENT / 2) * fd.as_vector([along_x, along_y, 0])


def edge_problem(mesh: fd.MeshGeometry) -> mf.StokesProblem:
    sides = {"sides": mf.Velocity(edge_velocity(mesh)), "ends": mf.Slip()}
    return mf.StokesProblem(mesh, boundaries=sides)


def edge_error(flow: mf.Flow, degree: int = 8) -> float:
    """Return the relative error of the strain rate. The rule's degree must suit the singularity."""
    u = edge_velocity(flow.mesh)
    strains = [fd.sym(fd.grad(w)) for w in (u - flow.velocity, u)]
    error, size = (fd.assemble(e**2 * fd.dx(degree=degree)) for e in strains)
    return (error / size) ** 0.5
