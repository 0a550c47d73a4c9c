"""The wall shear along a tube behind a pulsatile Inflow, against that of the developed flow.

Blood flows through a tube of 6 mm and 6 diameters, in centimetres, grams and seconds. A "wave" is
a mean rate plus a sine of the same size, at the Womersley number 4.1, and its second period is
compared with Womersley's solution. A "pulse" is half a sine of 0.2 s from rest, and is compared
with Zielke's series. The Reynolds number is that of the peak rate.

`error` is the worst of the mean shear on each of 12 rings of the wall, over all compared times.
`facet_error` is the worst root mean square over the facets. Both are shares of the peak shear.
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import _paths  # noqa: F401
import cases
import firedrake as fd
import fluids
import gmsh
import numpy as np
import study
from matplotlib.figure import Figure
from scipy.special import jn_zeros
from study import Row

import mcsflow as mf
from mcsflow.meshes.labels import names_of
from mcsflow.output.figures import new_figure

RADIUS = 0.3
LENGTH = 3.6
VISCOSITY = 0.04
DENSITY = 1.06
PERIOD = 0.9
PULSE = 0.2


class Signal(NamedTuple):
    """A mean speed with the peak 1 and its wall shear, and the times of the run."""

    speed: Callable[[float], float]
    shear: Callable[[float], float]
    dt: float
    compared_from: float
    until: float


def wave() -> Signal:
    omega = 2 * np.pi / PERIOD
    alpha = RADIUS * (omega * DENSITY / VISCOSITY) ** 0.5
    rate, shear = fluids.womersley(RADIUS, alpha, 1)
    amplitude = DENSITY * omega * np.pi * RADIUS**2 * shear / rate
    return Signal(
        lambda t: (1 - np.cos(omega * t)) / 2,
        lambda t: (4 * VISCOSITY / RADIUS - (amplitude * np.exp(1j * omega * t)).real) / 2,
        PERIOD / 40,
        PERIOD,
        2 * PERIOD,
    )


def pulse() -> Signal:
    """τ = 4 μ U / R + 2 μ / R Σ ∫ exp(−k (t − s)) U′(s) ds, with k = ν (j / R)² and J₂(j) = 0."""
    omega = np.pi / PULSE
    k = VISCOSITY / DENSITY * (jn_zeros(2, 5000) / RADIUS) ** 2

    def shear(t: float) -> float:
        memory = omega * ((np.exp(1j * omega * t) - np.exp(-k * t)) / (k + 1j * omega)).real
        return VISCOSITY / RADIUS * (4 * np.sin(omega * t) + 2 * memory.sum())

    return Signal(lambda t: np.sin(omega * t), shear, PULSE / 40, PULSE / 10, PULSE)


def layered_tube(layers: int, slices: int) -> fd.MeshGeometry:
    """Return a tube of 24 sides and of the round one's area, with layers that grow by 1.2."""
    depths = np.cumsum(1.2 ** np.arange(layers))
    radii = np.concatenate([[0.2, 0.4], 1 - 0.45 * depths[::-1] / depths[-1], [1]])
    scale = RADIUS * (np.pi / (12 * np.sin(np.pi / 12))) ** 0.5
    return cases.extruded(scale * cases.rings(radii), np.linspace(0, LENGTH, slices + 1))


def curved_tube(size: float) -> fd.MeshGeometry:
    """Return an unstructured tube of curved cells, without layers."""

    def name_of(box: np.ndarray) -> str:
        low, high = box[:, 2]
        return "wall" if low < high else "outlet" if low else "inlet"

    def draw() -> None:
        gmsh.model.occ.addCylinder(0, 0, 0, 0, 0, LENGTH, RADIUS)

    return cases.gmsh_mesh(draw, name_of, lambda *_: size, curved=True)


def errors(
    mesh: fd.MeshGeometry,
    signal: Signal,
    reynolds: float,
    profile: str,
    rings: int = 12,
    **options: Any,
) -> Row:
    """Run the flow through one of those tubes. The `options` are those of `evolve`."""
    tags = names_of(mesh).boundaries or {"inlet": 5, "outlet": 6, "wall": 7}
    wall = fd.ds(tags["wall"], degree=2)
    peak = reynolds * VISCOSITY / (DENSITY * 2 * RADIUS)
    inflow = mf.Inflow(lambda t: np.pi * RADIUS**2 * peak * signal.speed(t), profile)
    sides = {tags["inlet"]: inflow, tags["outlet"]: mf.Pressure(0), tags["wall"]: mf.NoSlip()}
    problem = mf.NavierStokesProblem(mesh, VISCOSITY, None, sides, density=DENSITY)
    exact = fd.Constant(0)
    middle = fd.Constant(0)
    ring = fd.conditional(abs(fd.SpatialCoordinate(mesh)[2] - middle) < LENGTH / rings / 2, 1, 0)
    middles = LENGTH * (np.arange(rings) + 0.5) / rings

    def on_rings(value: Any) -> np.ndarray:
        integrals = []
        for z in middles:
            middle.assign(z)
            integrals.append(fd.assemble(value * ring * wall))
        return np.array(integrals)

    areas = on_rings(1)
    shears, misses, squares = [], [], []
    for flow in mf.evolve(problem, dt=signal.dt, until=signal.until, **options):
        if flow.time >= signal.compared_from:
            shears.append(peak * signal.shear(flow.time))
            exact.assign(shears[-1])
            miss = flow.wall_shear - fd.as_vector([0, 0, exact])
            misses.append(on_rings(miss[2]) / areas)
            squares.append(fd.assemble(miss**2 * wall) / areas.sum())
    along = abs(np.array(misses)).max(axis=0) / max(shears)
    return {
        "profile": profile,
        "reynolds": reynolds,
        "order": flow.report.order,
        "method": flow.report.method,
        "cells": flow.report.cells,
        "error": along.max(),
        "facet_error": max(squares) ** 0.5 / max(shears),
        "diameters": middles / (2 * RADIUS),
        "along": along,
    }


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    layered = layered_tube(5, 6)
    runs: list[tuple] = [(layered, pulse, 850, "womersley", {})]
    if not arguments.quick:
        curved = curved_tube(0.13)
        runs += [
            (layered, pulse, 850, "developed", {}),
            (layered, pulse, 2000, "womersley", {"method": "hdg"}),
            (layered, wave, 500, "womersley", {}),
            (layered, wave, 2000, "womersley", {}),
            (curved, wave, 500, "womersley", {"order": 2}),
        ]
    for mesh, signal, reynolds, profile, options in runs:
        yield {"signal": signal.__name__, **errors(mesh, signal(), reynolds, profile, **options)}


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(8, 4)
    ax = figure.subplots()
    for row in rows:
        label = "{signal}, Re {reynolds}, {profile}, {method}, order {order}".format(**row)
        ax.semilogy(row["diameters"], row["along"], "o-", label=label)
    ax.set(xlabel="diameters from the inlet", ylabel="worst error over the peak wall shear")
    figure.legend(loc="outside right upper")
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    return study.run("pulsatile_inlet", study.parser(__doc__).parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
