"""Small flows for the tests of point values, files and plots.

`python tests/output_samples.py FOLDER` saves the linear flows, as they are in tests/data.
"""

import dataclasses
import functools
import sys
from pathlib import Path

import firedrake as fd
import mesh_samples
import numpy as np

import mcsflow as mf
from mcsflow.meshes.build import build_mesh
from mcsflow.meshes.tags import Names

METHODS = ("mcs", "hdg")
INLET, FLOOR, OIL = "entrée d'eau/1 <b>&$x$", "007", 'huile "ü"/..'
NAMES = Names({INLET: 1, FLOOR: 7, "cut": 5}, {OIL: 1})

GRADIENT = np.array([[1.0, 2, 0], [0, 2, -1], [4, 1, -3]])
VISCOSITY = 2.0
STRESS = VISCOSITY * (GRADIENT + GRADIENT.T)
VORTICITY = np.array([2.0, -4, -2])


def box(scale=1.0):
    """[0, 2] x [0, 1] x [0, 3] in 12 cells: inlet x = 0, floor z = 0, two volumes, a cut."""
    data = mesh_samples.box()
    surfaces = {**data.surfaces, 5: mesh_samples.CUT}
    data = dataclasses.replace(data, points=scale * data.points, surfaces=surfaces, names=NAMES)
    return build_mesh(data)


def linear_on(mesh, method="mcs", boundary=(1, 7, mf.UNTAGGED), force=None):
    """u = GRADIENT x, which both methods reproduce."""
    u = fd.dot(fd.Constant(GRADIENT), fd.SpatialCoordinate(mesh))
    problem = mf.StokesProblem(mesh, VISCOSITY, force, {boundary: mf.Velocity(u)})
    return mf.solve(problem, method, solver="direct")


@functools.cache
def linear(method="mcs"):
    """The linear flow in the box, with p the mean of 3 z − 4.5 on each cell."""
    return linear_on(box(), method, force=(0, 0, 3))


@functools.cache
def rough(method):
    """A flow in the box whose fields all jump between cells."""
    conditions = {1: mf.Velocity((1, 2, 0)), 7: mf.NoSlip(), mf.UNTAGGED: mf.Traction()}
    problem = mf.StokesProblem(box(), {OIL: 5, 2: 1}, (1, -2, 3), conditions)
    return mf.solve(problem, method, solver="direct")


if __name__ == "__main__":
    for name in METHODS:
        linear(name).save(Path(sys.argv[1], f"linear-{name}-v1.h5"))
