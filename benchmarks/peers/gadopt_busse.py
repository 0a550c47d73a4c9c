"""Busse's case 1a by G-ADOPT: gadopt_busse.py BOXES_ALONG_Z [direct|iterative].

G-ADOPT pins another Firedrake, so install it in a folder of its own, and put that on PYTHONPATH:

    pip install --no-deps --target DIR gadopt irksome-gadopt pandas shapely python-dateutil six

It has Q2-Q1 and a Q2 temperature on hexahedra, and steps in time until the flow is steady. The
Nusselt number is the residual of the energy equation for the test function z, which converges much
faster than the gradient at the lid. Prints one JSON line with the seconds after the mesh is made.
"""

import json
import sys
import time

import _paths  # noqa: F401
import firedrake as fd
import gadopt
import numpy as np
from convection import BUSSE_BOX, BUSSE_RAYLEIGH, busse_guess, graded

n = int(sys.argv[1])
solver = sys.argv[2] if len(sys.argv) > 2 else "direct"
DT = 0.1  # So long a step is nearly Picard's iteration, and faster than any shorter one tried.
GRADING = (0, 0, 0.5)  # With 0.3, 0.45 or 0.6, eight boxes miss the error 0.1%.
TOLERANCE = 4e-4
MAX_STEPS = 1000

base = fd.UnitSquareMesh(n, round(BUSSE_BOX[1] * n), quadrilateral=True)
mesh = fd.ExtrudedMesh(base, n)
points = mesh.coordinates.dat.data
points[:] = graded(points, np.array(GRADING)) * BUSSE_BOX
mesh.cartesian = True

start = time.perf_counter()
Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
z = fd.Function(Z)
u, _ = fd.split(z)
T = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(busse_guess(mesh))
approximation = gadopt.BoussinesqApproximation(fd.Constant(BUSSE_RAYLEIGH))
plates = {"bottom": {"T": 1.0}, "top": {"T": 0.0}}
energy = gadopt.EnergySolver(T, u, approximation, fd.Constant(DT), gadopt.BackwardEuler, bcs=plates)
walls = {"bottom": {"u": 0}, "top": {"u": 0}}
walls |= {1: {"ux": 0}, 2: {"ux": 0}, 3: {"uy": 0}, 4: {"uy": 0}}
nullspace = gadopt.create_stokes_nullspace(Z, closed=True, rotational=False)
near = gadopt.create_stokes_nullspace(Z, closed=False, rotational=True, translations=[0, 1, 2])
stokes = gadopt.StokesSolver(
    z,
    approximation,
    T,
    bcs=walls,
    constant_jacobian=True,
    nullspace=nullspace,
    transpose_nullspace=nullspace,
    near_nullspace=near,
    solver_parameters=solver,
)

height = fd.SpatialCoordinate(mesh)[2]
volume = np.prod(BUSSE_BOX)
flux = -(fd.dot(u, fd.grad(T)) * height + T.dx(2)) * fd.dx(degree=6)
history = []
for _ in range(MAX_STEPS):
    stokes.solve()
    energy.solve()
    history.append([fd.assemble(flux) / volume, (fd.assemble(u**2 * fd.dx) / volume) ** 0.5])
    # The approach oscillates, so both numbers must have settled over several steps.
    if (
        len(history) > 5
        and (np.ptp(history[-6:], axis=0) < TOLERANCE * np.array(history[-1])).all()
    ):
        break
seconds = time.perf_counter() - start

if mesh.comm.rank == 0:
    nusselt, speed = history[-1]
    found = {"cells": n * n * round(BUSSE_BOX[1] * n), "steps": len(history)}
    print(json.dumps(found | {"seconds": round(seconds, 2), "nusselt": nusselt, "speed": speed}))
