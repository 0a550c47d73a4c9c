"""The body of least drag at a fixed volume, from a sphere, by shape gradients and SciPy.

The body moves along x through the centre of a spherical container. By symmetry one octant serves.
Its radius is a polynomial in sin θ, for the angle θ from the axis, so that its ends may be pointed.
The mesh follows along the rays. Spheroids are made from the same mesh in the same way.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import _paths  # noqa: F401
import cases
import firedrake as fd
import gmsh
import numpy as np
import scipy.optimize
import study
from gradient_cases import annotating, minimised
from matplotlib.figure import Figure
from study import Row, select

import mcsflow as mf
from mcsflow.meshes.labels import names_of
from mcsflow.output.figures import new_figure

CONTAINER = 5.0  # its radius, for a body with the volume of the unit ball
MODES = 6
REACH = 0.6 / np.arange(1, MODES + 1) ** 1.5  # of each weight, so that no trial tangles the mesh
SINES = np.sin(np.linspace(0, np.pi / 2, 91))  # at which the outlines are kept


def octant(size: float) -> fd.MeshGeometry:
    def draw() -> None:
        occ = gmsh.model.occ
        outer, inner = (
            occ.addSphere(0, 0, 0, radius, angle1=0, angle3=np.pi / 2) for radius in (CONTAINER, 1)
        )
        occ.cut([(3, outer)], [(3, inner)])

    def name_of(box: np.ndarray) -> str:
        is_flat = abs(box[1]) < 1e-3
        if is_flat.any():
            return "equator" if is_flat[0] else "meridians"
        return "container" if box.max() > 2 else "body"

    def sizes(x: float, y: float, z: float) -> float:
        return size * np.sqrt(x * x + y * y + z * z) * min(1, 0.5 + np.hypot(y, z))

    return cases.gmsh_mesh(draw, name_of, sizes, curved=True)


class Body:
    """Moves the mesh to a body of the first volume, and gives its drag."""

    def __init__(self, size: float) -> None:
        self.mesh = mesh = octant(size)
        self.first = mesh.coordinates.copy(deepcopy=True)
        x = self.first
        r = fd.sqrt(fd.dot(x, x))
        self.sine = fd.sqrt(x[1] ** 2 + x[2] ** 2) / r
        self.reach = (CONTAINER - r) / (CONTAINER - 1) / r**0.5
        self.reals = fd.FunctionSpace(mesh, "R", 0)
        self.ds = fd.ds(names_of(mesh).boundaries["body"], degree=6)
        self.volume = self._volume()
        sides = {
            "body": mf.Velocity((1, 0, 0)),
            "container": mf.NoSlip(),
            "meridians": mf.Slip(),
            "equator": mf.Pressure(0),
        }
        problem = mf.StokesProblem(mesh, boundaries=sides)
        self.solver = mf.FlowSolver(problem, "hdg", order=2, stabilise=False)

    def _volume(self) -> Any:
        x = fd.SpatialCoordinate(self.mesh)
        return fd.assemble(-fd.dot(x, fd.FacetNormal(self.mesh)) / 3 * self.ds)

    def _move(self, radius: Any) -> None:
        moved = (1 + self.reach * (radius - 1)) * self.first
        self.mesh.coordinates.assign(fd.Function(self.first.function_space()).interpolate(moved))

    def drag(self, radius: Any) -> tuple[Any, float]:
        """The whole body's drag, and the factor on `radius` that keeps the volume."""
        self._move(radius)
        factor = fd.Function(self.reals).assign((self.volume / self._volume()) ** (1 / 3))
        self._move(factor * radius)
        return -8 * self.solver.solve().force("body")[0], float(factor)


def polynomial(sine: Any, weights: list) -> Any:
    """A radius in Chebyshev's polynomials on [0, 1]. The k-th weight has the scale 1/k."""
    t = 2 * sine - 1
    terms = [1, t]
    while len(terms) <= len(weights):
        terms.append(2 * t * terms[-1] - terms[-2])
    return 1 + sum(w * terms[k] / k for k, w in enumerate(weights, 1))


def spheroid(sine: Any, aspect: Any) -> Any:
    return ((1 - sine**2) / aspect ** (4 / 3) + sine**2 * aspect ** (2 / 3)) ** -0.5


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    body = Body(0.6 if arguments.quick else arguments.size)
    sphere, _ = body.drag(spheroid(body.sine, fd.Constant(1)))

    def row(name: str, drag: float, outline: np.ndarray, **more: Any) -> Row:
        cells = body.mesh.comm.allreduce(body.mesh.cell_set.size)
        numbers = {"body": name, "cells": cells, "drag": drag, "over_sphere": drag / sphere}
        return numbers | more | {"radii": outline.tolist()}

    a = 1 / CONTAINER
    exact = 6 * np.pi * (1 - a**5) / (1 - 9 / 4 * a + 5 / 2 * a**3 - 9 / 4 * a**5 + a**6)
    yield row("sphere", sphere, np.ones_like(SINES), error=sphere / exact - 1)

    def of_spheroid(aspect: float) -> float:
        return body.drag(spheroid(body.sine, fd.Constant(aspect)))[0]

    best = scipy.optimize.minimize_scalar(of_spheroid, bounds=(1.2, 3), options={"xatol": 0.01})
    yield row("best spheroid", best.fun, spheroid(SINES, best.x), aspect=best.x)

    weights = [fd.Function(body.reals) for _ in range(MODES)]
    with annotating():
        drag, _ = body.drag(polynomial(body.sine, weights))
        drags = minimised(
            drag / sphere, weights, (-REACH, REACH), maxiter=arguments.iterations, ftol=1e-6
        )
    drag, factor = body.drag(polynomial(body.sine, weights))
    values = [float(weight) for weight in weights]
    yield row(
        "optimised", drag, factor * polynomial(SINES, values), gradients=len(drags), weights=values
    )


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(6.5, 3.2)
    ax = figure.subplots()
    for name, style in (("sphere", ":"), ("best spheroid", "--"), ("optimised", "-")):
        for row in select(rows, body=name):
            x, y = np.array(row["radii"]) * [np.sqrt(1 - SINES**2), SINES]
            x, y = np.r_[x, -x[::-1]], np.r_[y, y[::-1]]
            label = f"{name}: {row['over_sphere']:.4f}"
            ax.plot(np.r_[x, x[::-1]], np.r_[y, -y[::-1]], style, label=label)
    ax.set(xlabel="x", ylabel="y", aspect="equal")
    ax.legend(title="drag over the sphere's", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    parser.add_argument("--size", type=float, default=0.3, help="of the cells on the body")
    parser.add_argument("--iterations", type=int, default=15)
    return study.run("least_drag", parser.parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
