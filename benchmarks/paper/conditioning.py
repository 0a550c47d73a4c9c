"""Condition numbers of both A-blocks against HDG's penalty α, on the paper's meshes.

basis           each unknown is a velocity: the coefficients of u·n, û and √|F| ω·n in functions
                that are orthogonal on their facet F and have the mean square 1
blocks          scaled by the 6 x 6 diagonal blocks, which no choice of basis changes
preconditioned  by one cycle of mcsflow's multigrid
"""

import argparse
from collections.abc import Iterator, Sequence

import _paths  # noqa: F401
import firedrake as fd
import numpy as np
import scipy.linalg
import study
from firedrake.petsc import PETSc
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from study import Row, column, select
from ufl import dot

import mcsflow as mf
from mcsflow.backend.lifetimes import collect
from mcsflow.output.figures import new_figure
from mcsflow.parts import Discretisation, extreme_eigenvalue, spectrum

ALPHAS = (4.0, 6.0, 12.0, 24.0)
FURTHER_ALPHAS = (5.0, 8.0)  # in a full run, with two just above the least α
SCALINGS = {"basis": "in the velocity basis", "blocks": "scaled by facet blocks"}
LEVEL_COLOURS = ("#e69f00", "#009e73", "#0072b2", "#cc79a7")


def parser(description: str | None) -> argparse.ArgumentParser:
    """Return the studies' parser with the option --uniform."""
    result = study.parser(description)
    result.add_argument(
        "--uniform", action="store_true", help="on UnitCubeMesh, whose cells keep their shape"
    )
    return result


def cubes(arguments: argparse.Namespace) -> Iterator[tuple[fd.MeshGeometry, Row]]:
    """Yield the mesh of each level, and the first entries of its rows."""
    for level in range(2 if arguments.quick else 4):
        n = 2 * 2**level
        mesh = fd.UnitCubeMesh(n, n, n) if arguments.uniform else mf.paper.mesh(level)
        yield mesh, {"level": level, "cells": fd.FunctionSpace(mesh, "DG", 0).dim()}


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    for mesh, start in cubes(arguments):
        walls = {1: mf.Traction(), (2, 3, 4, 5, 6): mf.NoSlip()}
        problem = mf.StokesProblem(mesh, 0.5, None, walls)
        limit = least_alpha(problem)
        alphas = list(ALPHAS)
        if not arguments.quick:
            alphas += [*FURTHER_ALPHAS, round(1.01 * limit, 3), round(1.05 * limit, 3)]
        for alpha in [None, *sorted(alpha for alpha in alphas if alpha > limit)]:
            method = "hdg" if alpha else "mcs"
            row = start | {"method": method, "alpha": alpha}
            parts = Discretisation(problem, method, alpha=alpha)
            row |= condition_numbers(parts, preconditioned=alpha in (None, 6))
            if row["level"] == 0 and mesh.comm.size == 1:
                row["gap_to_dense"] = gap_to_dense(parts, row)
            yield row | ({"least_alpha": limit} if alpha else {})
            collect(parts.A.comm.tompi4py())


def least_alpha(problem: mf.StokesProblem) -> float:
    """Return the α below which HDG is indefinite.

    A is affine in α, so A(1) − λ A(6) = (1 − λ) A((1 − 6λ) / (1 − λ)). This is singular at the
    least eigenvalue λ of A(1) x = λ A(6) x.
    """
    weak, safe = (Discretisation(problem, "hdg", alpha=alpha) for alpha in (1, 6))
    cycle = safe.install_cycle(pc_for(safe.A))
    least = extreme_eigenvalue(weak.A, safe.A, cycle, fixed=safe.fixed, rtol=3e-3)
    return (1 - 6 * least) / (1 - least)


def condition_numbers(parts: Discretisation, preconditioned: bool) -> dict[str, float]:
    """Return λ_max / λ_min of A in each scaling, and of the preconditioned A if asked.

    Lanczos would need thousands of iterations for λ_min, so LOBPCG finds it with the multigrid
    cycle as its preconditioner.
    """
    A = parts.A
    cycle = parts.install_cycle(pc_for(parts.A))
    numbers = {}
    for name, blocks in scalings(parts).items():
        M = block_diagonal(blocks, A)
        jacobi = pc_for(M, "pbjacobi")
        greatest = extreme_eigenvalue(A, M, jacobi, largest=True, fixed=parts.fixed, rtol=1e-3)
        # Near the least α, a looser tolerance stops at a smooth mode and misses a lower, rough one.
        numbers[name] = greatest / extreme_eigenvalue(A, M, cycle, fixed=parts.fixed, rtol=1e-6)
    if preconditioned:
        numbers["preconditioned"] = spectrum(A, cycle, fixed=parts.fixed, rtol=3e-3).condition
    return numbers


def scalings(parts: Discretisation) -> dict[str, np.ndarray]:
    """Return the 6 x 6 blocks of M for each scaling, whose eigenvalues solve A x = λ M x."""
    mesh = parts.spaces.mesh
    space = parts.spaces.kinematic
    u, u_hat, omega = fd.TrialFunctions(space)
    v, v_hat, eta = fd.TestFunctions(space)
    n = fd.FacetNormal(mesh)
    area = fd.FacetArea(mesh)
    squares = (dot(u, n) * dot(v, n) + dot(u_hat, v_hat)) / area + dot(omega, n) * dot(eta, n)
    means = fd.assemble(squares("+") * fd.dS(degree=2) + squares * fd.ds(degree=2), diagonal=True)
    return {
        "basis": parts.spaces.pack(means)[:, :, None] * np.eye(6),
        "blocks": np.linalg.inv(parts.A.invertBlockDiagonal()),
    }


def gap_to_dense(parts: Discretisation, row: Row) -> float:
    """Return the largest relative gap of both estimators from LAPACK's condition numbers."""
    free = np.flatnonzero(~parts.fixed.ravel()).astype(PETSc.IntType)
    gaps = []
    for name, blocks in scalings(parts).items():
        M = block_diagonal(blocks, parts.A)
        values = scipy.linalg.eigvalsh(parts.A.getValues(free, free), M.getValues(free, free))
        lanczos = spectrum(parts.A, pc_for(M, "pbjacobi"), fixed=parts.fixed).condition
        gaps += [abs(found * values[0] / values[-1] - 1) for found in (row[name], lanczos)]
    return float(max(gaps))


def block_diagonal(blocks: np.ndarray, like: PETSc.Mat) -> PETSc.Mat:
    first, last = (bound // 6 for bound in like.getOwnershipRange())
    rows = np.arange(first, last, dtype=PETSc.IntType)[:, None]
    matrix = PETSc.Mat().createBAIJ(like.getSizes(), 6, nnz=(1, 0), comm=like.comm)
    matrix.setValuesBlockedRCV(rows, rows, blocks.reshape(-1, 36))
    matrix.assemble()
    return matrix


def pc_for(matrix: PETSc.Mat, kind: str = "none") -> PETSc.PC:
    pc = PETSc.PC().create(matrix.comm)
    pc.setOperators(matrix)
    pc.setType(kind)
    return pc


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(11, 3.8)
    *panels, growth = figure.subplots(1, 3)
    for ax, (scaling, title) in zip(panels, SCALINGS.items(), strict=True):
        draw_against_alpha(ax, rows, scaling)
        ax.set(title=title, xlabel=r"$\alpha$")
    panels[0].set_ylabel("condition number")
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=7, frameon=False)
    draw_growth(growth, rows)
    for ax in figure.axes:
        ax.grid(color="0.9", linewidth=0.6)
    return figure


def draw_against_alpha(ax: Axes, rows: list[Row], scaling: str) -> None:
    for row in select(rows, method="mcs"):
        colour = LEVEL_COLOURS[row["level"]]
        hdg = select(rows, method="hdg", level=row["level"])
        label = f"level {row['level']}"
        ax.loglog(column(hdg, "alpha"), column(hdg, scaling), ".-", color=colour, label=label)
        ax.axhline(row[scaling], color=colour, linestyle=":")
        for limit in column(hdg[:1], "least_alpha"):
            ax.axvspan(2.5, limit, color="0.5", alpha=0.12, linewidth=0)
            ax.axvline(limit, color=colour, linewidth=0.6)
    ax.plot([], [], "k-", label="HDG")
    ax.plot([], [], "k:", label="MCS")
    ax.fill_between([], [], color="0.8", label="HDG indefinite")
    ax.set_xlim(2.5, 27)
    ax.set_xticks([3, 4, 6, 12, 24], ["3", "4", "6", "12", "24"])
    ax.set_xticks([], minor=True)


def draw_growth(ax: Axes, rows: list[Row]) -> None:
    for alpha, line, name in ((6, "-", r"HDG, $\alpha=6$"), (None, ":", "MCS")):
        group = select(rows, alpha=alpha)
        colour = study.COLOURS["hdg" if alpha else "mcs"]
        for key, marker in (("blocks", "s"), ("preconditioned", "o")):
            label = name if key == "blocks" else None
            values = column(group, key)
            ax.semilogy(column(group, "level"), values, marker + line, color=colour, label=label)
    last = select(rows, method="mcs")[-1]
    ends = np.array([max(last["level"] - 2, 0), last["level"]])
    ax.semilogy(ends, last["blocks"] * 4.0 ** (ends - ends[1]) / 3, "k--", lw=1, label="$h^{-2}$")
    ax.set(title="facet blocks (■), multigrid (●)", xlabel="level", xticks=range(ends[1] + 1))
    ax.legend(frameon=False, loc="upper left")


def main(argv: Sequence[str] | None = None) -> list[Row]:
    return study.run("conditioning", parser(__doc__).parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
