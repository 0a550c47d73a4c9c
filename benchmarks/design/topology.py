"""Topology optimisation after Borrvall and Petersson: a pipe bend in a cube, by SciPy.

The fluid's share ρ of each cell sets a drag α(ρ) = ᾱ (1 − ρ) q / (ρ + q). The design has the least
dissipation for a given volume of fluid. A larger q makes grey cells dearer, so q rises in stages.
The first stages have half as many boxes along each side. Run it under mpiexec to use more ranks.
"""

import argparse
import time
from collections.abc import Iterator

import _paths  # noqa: F401
import firedrake as fd
import numpy as np
import study
from firedrake.adjoint import (
    Control,
)
from gradient_cases import annotating, minimised
from matplotlib.figure import Figure
from study import Row
from ufl.core.expr import Expr

import mcsflow as mf
from mcsflow.output.figures import new_figure
from mcsflow.paper.rows import peak_bytes

SOLID_DRAG = 2.5e4  # ᾱ, for the viscosity 1
VOLUME = 0.1  # of fluid
RADIUS = 0.15  # of the inlet and the outlet
STAGES = ((0.5, 0.01, 10), (0.5, 0.1, 10), (1, 0.1, 8))  # the share of the boxes, q, iterations
PRICE = 1.0  # of the volume's relative excess, in the logarithm of the dissipation
PENALTY = 10.0  # on its square
RTOL = 1e-5


def bend(mesh: fd.MeshGeometry) -> dict:
    """Fluid enters high on the side x = 0, and leaves far along the floor."""
    x, y, z = fd.SpatialCoordinate(mesh)

    def jet(along: Expr) -> Expr:
        return fd.max_value(1 - ((y - 0.5) ** 2 + (along - 0.75) ** 2) / RADIUS**2, 0)

    ends = {1: mf.Velocity((jet(z), 0, 0)), 5: mf.Velocity((0, 0, -jet(x)))}
    return ends | {(2, 3, 4, 6): mf.NoSlip()}


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    shares = np.full((1, 1, 1), VOLUME)
    for fraction, q, iterations in STAGES:
        boxes = round(fraction * (12 if arguments.quick else arguments.boxes))
        row = optimise(shares, boxes, q, 2 if arguments.quick else iterations)
        shares = row["shares"]
        yield row | {"shares": shares.round(2).tolist()}


def optimise(shares: np.ndarray, n: int, q: float, iterations: int) -> Row:
    """Go on from the `shares` of some boxes, on a mesh of n³ boxes."""
    start = time.perf_counter()
    mesh = fd.UnitCubeMesh(n, n, n)
    centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
    centres = centres.interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro.T
    share = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    share.dat.data[:] = shares[*(len(shares) * centres).astype(int)]
    drag = SOLID_DRAG * (1 - share) * fd.Constant(q) / (share + fd.Constant(q))
    with annotating():
        flow = mf.solve(
            mf.StokesProblem(mesh, 1, None, bend(mesh), drag=drag),
            solver_parameters={"ksp_rtol": RTOL},
        )
        excess = fd.assemble(share * fd.dx) / VOLUME - 1
        cost = np.log(flow.dissipation) + PRICE * excess + PENALTY / 2 * excess**2
        # L-BFGS-B's first step is the gradient itself, which must not shrink with the cells.
        costs = minimised(VOLUME * n**3 * cost, [share], (0, 1), maxiter=iterations)
        dissipation = float(Control(flow.dissipation).tape_value())
    sums = np.zeros((n, n, n))
    np.add.at(sums, tuple((n * centres).astype(int)), share.dat.data_ro / 6)
    return {
        "boxes": n,
        "q": q,
        "cells": flow.report.cells,
        "iterations": flow.report.iterations,
        "first_dissipation": float(flow.dissipation),
        "dissipation": dissipation,
        "volume": fd.assemble(share * fd.dx),
        "grey": fd.assemble(fd.conditional(abs(share - 0.5) < 0.4, 1, 0) * fd.dx),
        "gradients": len(costs),
        "seconds": time.perf_counter() - start,
        "megabytes": mesh.comm.allreduce(peak_bytes()) / 2**20,
        "shares": mesh.comm.allreduce(sums),
    }


def draw(rows: list[Row]) -> Figure:
    shares = np.array(rows[-1]["shares"])
    n = len(shares)
    figure = new_figure(7.5, 3.4)
    ax = figure.add_subplot(1, 2, 1)
    picture = ax.imshow(
        shares[:, n // 2].T, origin="lower", extent=(0, 1, 0, 1), cmap="Blues", vmin=0, vmax=1
    )
    ax.set(xlabel="x", ylabel="z", title="the middle plane")
    figure.colorbar(picture, label="share of fluid")
    ax = figure.add_subplot(1, 2, 2, projection="3d")
    ax.voxels(*np.indices((n + 1,) * 3) / n, shares > 0.5, facecolors=study.COLOURS["hdg"])
    ax.set(xlabel="x", ylabel="y", zlabel="z", xticks=[0, 1], yticks=[0, 1], zticks=[0, 1])
    ax.set_title(f"{n}³ boxes, {rows[-1]['gradients']} gradients")
    ax.set_box_aspect((1, 1, 1), zoom=0.85)
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    parser.add_argument("--boxes", type=int, default=40, help="along each side")
    return study.run("topology", parser.parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
