"""Buoyant flows with published Nusselt numbers."""

import time

import firedrake as fd
import numpy as np

import mcsflow as mf
from mcsflow.meshes.build import build_mesh
from mcsflow.meshes.data import MeshData
from mcsflow.meshes.facets import OPPOSITE

PRANDTL = 0.71
CUBE_NUSSELT = {1e4: 2.0542, 1e5: 4.3371}  # Tric, Labrosse and Betrouni, by the Rayleigh number
BUSSE_BOX = (1.0079, 0.6283, 1.0)
BUSSE_RAYLEIGH = 3e4
BUSSE_NUSSELT = 3.5374  # Busse et al., case 1a, ± 0.0005
BUSSE_SPEED = 40.999  # ± 0.004
BUSSE_GRADING = (0, 0, 0.4)
CUBE_GRADING = (0.7, 0.5, 0.5)
RACE_RTOL = 1e-4  # It leaves a small part of the error that a race allows.
# The corners of a unit cube's middle cell, and of the four cells round it.
FIVE_CELLS = np.array(
    [
        [(0, 0, 0), (1, 1, 0), (1, 0, 1), (0, 1, 1)],
        [(1, 1, 1), (1, 1, 0), (1, 0, 1), (0, 1, 1)],
        [(0, 0, 0), (0, 0, 1), (1, 0, 1), (0, 1, 1)],
        [(0, 0, 0), (1, 1, 0), (0, 1, 0), (0, 1, 1)],
        [(0, 0, 0), (1, 1, 0), (1, 0, 1), (1, 0, 0)],
    ]
)


def graded(points: np.ndarray, grading: float | np.ndarray) -> np.ndarray:
    """Return points of [0, 1] drawn to its ends, where the cells get 1 − grading of their size."""
    return points - grading * np.sin(2 * np.pi * points) / (2 * np.pi)


def graded_box(counts: tuple, sides: tuple, grading: tuple) -> fd.MeshGeometry:
    mesh = fd.UnitCubeMesh(*counts)
    points = mesh.coordinates.dat.data
    points[:] = graded(points, np.array(grading)) * sides
    return mesh


def five_fold_box(counts: tuple, sides: tuple, grading: tuple) -> fd.MeshGeometry:
    """Return `graded_box` with five cells in each box, which is the mirror image of the next.

    Firedrake's six cells all lean the same way, and so make larger errors.
    """
    boxes = np.indices(counts).reshape(3, -1).T[:, None, None]
    corners = boxes + np.where(boxes % 2, 1 - FIVE_CELLS, FIVE_CELLS)
    lattice, cells = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    cells = cells.reshape(-1, 4)
    points = lattice / counts
    facets = cells[:, OPPOSITE].reshape(-1, 3)
    walls = {
        1 + 2 * axis + end: facets[(points[facets, axis] == end).all(axis=1)]
        for axis in range(3)
        for end in (0, 1)
    }
    return build_mesh(MeshData(graded(points, np.array(grading)) * sides, cells, walls))


def heated_cube(mesh: fd.MeshGeometry, rayleigh: float) -> mf.NavierStokesProblem:
    """Return air between a hot wall at x = 0 and a cold one, with gravity along −z."""
    T = mf.Scalar(mesh, "temperature", 1, boundaries={1: mf.Value(0.5), 2: mf.Value(-0.5)})
    force = (0, 0, fd.Constant(rayleigh * PRANDTL) * T.field)
    walls = {(1, 2, 3, 4, 5, 6): mf.NoSlip()}
    return mf.NavierStokesProblem(mesh, PRANDTL, force, walls, scalars=[T])


def busse_guess(mesh: fd.MeshGeometry) -> object:
    """Return the benchmark's first temperature: two boundary layers, and two rolls."""
    x, y, z = fd.SpatialCoordinate(mesh)
    a, b, _ = BUSSE_BOX
    layers = (fd.erf(4 * (1 - z)) + fd.erf(-4 * z) + 1) / 2
    return layers + 0.2 * (fd.cos(fd.pi * x / a) + fd.cos(fd.pi * y / b)) * fd.sin(fd.pi * z)


def busse(mesh: fd.MeshGeometry) -> mf.StokesProblem:
    """Return bimodal convection without inertia, between a hot floor and a cold lid."""
    plates = {5: mf.Value(1), 6: mf.Value(0)}
    T = mf.Scalar(mesh, "temperature", 1, initial=busse_guess(mesh), boundaries=plates)
    walls = {(1, 2, 3, 4): mf.Slip(), (5, 6): mf.NoSlip()}
    return mf.StokesProblem(mesh, 1, (0, 0, BUSSE_RAYLEIGH * T.field), walls, scalars=[T])


def nusselt(flow: mf.Flow, wall: int) -> float:
    """Return the mean flux of heat through a wall. Conduction alone gives 1 in both cases."""
    return abs(flow.flux(wall, "temperature")) / flow.area(wall)


def rms_speed(flow: mf.Flow) -> float:
    u = flow.velocity
    volume = fd.assemble(1 * fd.dx(flow.mesh))
    return (fd.assemble(fd.dot(u, u) * fd.dx) / volume) ** 0.5


def race(boxes: int, method: str, rayleigh: float | None = None) -> dict[str, float]:
    """Solve the heated cube at order 2, or without a Rayleigh number Busse's case. It is a job.

    The mesh has `boxes` along x and z. These cells need no penalties.
    """
    counts = (boxes, round(BUSSE_BOX[1] * boxes), boxes)
    mesh = five_fold_box(
        counts, *(((1, 1, 1), CUBE_GRADING) if rayleigh else (BUSSE_BOX, BUSSE_GRADING))
    )
    mesh.comm.barrier()
    start = time.perf_counter()
    problem = heated_cube(mesh, rayleigh) if rayleigh else busse(mesh)
    flow = mf.solve(problem, method, order=2, rtol=RACE_RTOL, stabilise=False)
    seconds = time.perf_counter() - start
    report = flow.report
    found = {"cells": report.cells, "steps": report.iterations, "newton_steps": report.newton_steps}
    wall = 1 if rayleigh else 6
    return found | {"seconds": seconds, "nusselt": nusselt(flow, wall), "speed": rms_speed(flow)}
