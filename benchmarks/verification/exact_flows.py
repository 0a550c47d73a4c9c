"""Flows in time and with a law, against closed forms: Ethier-Steinman, Womersley, power-law pipes.

It may be run under mpiexec.
"""

import argparse
from collections.abc import Iterator

import _paths  # noqa: F401
import firedrake as fd
import fluids
import numpy as np
import study
from matplotlib.figure import Figure
from study import COLOURS, NAMES, Row, column, select

import mcsflow as mf
from mcsflow.output.figures import new_figure

METHODS = ("mcs", "hdg")


def beltrami(cells: int, method: str, dt: float, **more: float) -> tuple[mf.Flow, float]:
    """Return Ethier and Steinman's flow at the time 0.4, and its relative error."""
    t = fd.Constant(0)
    problem, u = fluids.ethier_steinman(cells, 0.5, t)
    *_, flow = mf.evolve(problem, method, dt=dt, until=0.4, time=t, initial=u, **more)
    return flow, fluids.relative_error(flow.velocity, u)


def in_space(cells: int, method: str) -> Row:
    """Return the error with dt ∝ h, so that second order holds only if it does in both."""
    error = beltrami(cells, method, 0.4 / cells)[1]
    return {"case": "space", "method": method, "size": 2 / cells, "error": error}


def in_time(cells: int, method: str) -> Iterator[Row]:
    """Yield the errors against a run with short time steps, since the spatial error is larger."""
    t = fd.Constant(0)
    problem, u = fluids.ethier_steinman(cells, 0.5, t)

    def end(dt: float, rtol: float | None = None) -> fd.Function:
        *_, flow = mf.evolve(problem, method, dt=dt, until=0.4, time=t, initial=u, rtol=rtol)
        return flow.velocity

    fine = end(0.4 / 128)
    for dt in (0.1, 0.05, 0.025):
        velocity = end(dt)
        yield {
            "case": "time",
            "method": method,
            "size": dt,
            "error": fluids.relative_error(velocity, fine),
            "solver_error": fluids.relative_error(velocity, end(dt, 1e-11)),
        }


def womersley(size: float, method: str, time_steps: int, alpha: float = 4.0) -> Row:
    """Return the greatest errors in the third period from rest, over the exact amplitudes."""
    t = fd.Constant(0)
    mesh, ends, _ = fluids.pressed_pipe(size, 0.25, fd.cos(t))
    problem = mf.NavierStokesProblem(mesh, (0.5 / alpha) ** 2, None, ends)
    exact = np.array(fluids.womersley(0.5, alpha, 1.0))
    errors = []
    for flow in mf.evolve(problem, method, dt=2 * np.pi / time_steps, until=6 * np.pi, time=t):
        if flow.time > 4 * np.pi:
            shear = fd.assemble(flow.wall_shear[0] * fd.ds) / flow.area("wall")
            found = np.array([flow.flux("outlet"), shear])
            errors.append(abs(found - (exact * np.exp(1j * flow.time)).real) / abs(exact))
    rate, shear = np.max(errors, axis=0)
    sizes = {"cells": flow.report.cells, "reynolds": abs(exact[0]) * 4 / np.pi * (2 * alpha) ** 2}
    return {"case": "Womersley", "method": method, **sizes, "error": rate, "shear_error": shear}


def power_law(size: float, method: str, index: float) -> Row:
    mesh, ends, _ = fluids.pressed_pipe(size, 0.25, 4.0)
    flow = mf.solve(mf.NavierStokesProblem(mesh, mf.PowerLaw(1, index), None, ends), method)
    return {
        "case": f"power law {index}",
        "method": method,
        "cells": flow.report.cells,
        "error": abs(flow.flux("outlet") / fluids.power_law_rate(0.5, 4, 1, index) - 1),
        "newton_steps": flow.report.newton_steps,
        "steps": flow.report.iterations,
    }


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    quick = arguments.quick
    for method in METHODS:
        for cells in (2, 3) if quick else (4, 8, 16):
            yield in_space(cells, method)
        yield from in_time(2 if quick else 4, method)
        yield womersley(0.25 if quick else 0.06, method, 4 if quick else 60)
        for index in (0.5, 1.5):
            yield power_law(0.25 if quick else 0.06, method, index)


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(8, 3.4)
    for ax, case in zip(figure.subplots(1, 2), ("space", "time"), strict=True):
        for method in METHODS:
            line = select(rows, case=case, method=method)
            sizes = np.array(column(line, "size"))
            errors = column(line, "error")
            ax.loglog(sizes, errors, "o-", color=COLOURS[method], label=NAMES[method])
        ax.loglog(sizes, errors[0] / 2 * (sizes / sizes[0]) ** 2, "k:", label="second order")
        ax.set(xlabel="box size" if case == "space" else "time step", ylabel="relative error")
        ax.set_xticks(sizes, [f"{size:.3g}" for size in sizes])
        ax.set_xticks([], minor=True)
        ax.set_title(f"Ethier-Steinman, in {case}")
        ax.legend()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    return study.run("exact_flows", study.parser(__doc__).parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
