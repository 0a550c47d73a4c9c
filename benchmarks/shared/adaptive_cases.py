"""Flows with a singular edge or a curved wall, for meshes that adapt. All are collective."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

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
CENTRE = np.cosh(0.5)  # of the unit sphere, above the wall
BRENNER = 9.251765  # its drag towards the wall, over Stokes's
FAR = 150.0  # to the other walls, in radii
SPHERE = 7  # the tag that the mesher gives it


def from_step(draw: Callable[[], Any], size: float, **options: Any) -> fd.MeshGeometry:
    """Write what `draw` makes to a STEP file, and mesh it with 12 curved cells round a circle."""
    with tempfile.TemporaryDirectory() as folder:
        path = fd.COMM_WORLD.bcast(Path(folder, "part.step"))
        if fd.COMM_WORLD.rank == 0:
            gmsh.initialize(interruptible=False)
            gmsh.option.setNumber("General.Terminal", 0)
            draw()
            gmsh.model.occ.synchronize()
            gmsh.write(str(path))
            gmsh.finalize()
        return mf.mesh_geometry(path, size, curved=True, per_circle=12, **options)


def sphere_mesh() -> fd.MeshGeometry:
    """Return a very uneven mesh: the wall below the sphere has cells of 48 radii."""

    def draw() -> None:
        occ = gmsh.model.occ
        box = occ.addBox(-FAR, -FAR, 0, 2 * FAR, 2 * FAR, FAR)
        occ.cut([(3, box)], [(3, occ.addSphere(0, 0, CENTRE, 1))])

    return from_step(draw, 48, refine={SPHERE: 0.6})


def settling(mesh: fd.MeshGeometry) -> mf.StokesProblem:
    sides = {tuple(range(1, SPHERE)): mf.NoSlip(), SPHERE: mf.Velocity((0, 0, -1))}
    return mf.StokesProblem(mesh, boundaries=sides)


def settling_error(flow: mf.Flow) -> float:
    return flow.force(SPHERE)[2] / (6 * np.pi * BRENNER) - 1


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
