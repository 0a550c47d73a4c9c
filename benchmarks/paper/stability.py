"""The discrete Korn and inf-sup constants under refinement, in the norms of the paper's section 3.

korn           the least C with ‖u, û‖_∇ ≤ C |||u, û, ω|||
korn_without   the least C without ω and the term h ‖(curl u − ω)·n‖²; null if there is none
inf_sup        the greatest β with sup (div v, q) / |||v, v̂, η||| ≥ β ‖q‖

The cube is either the paper's, with five walls, or held at the side x = 1 alone.
"""

import argparse
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import _paths  # noqa: F401
import firedrake as fd
import study
from conditioning import cubes, parser, pc_for
from firedrake.petsc import PETSc
from matplotlib.figure import Figure
from study import Row, column, select
from ufl import curl, dot, grad, inner

import mcsflow as mf
from mcsflow.backend.lifetimes import collect
from mcsflow.discretisation.forms import cell_boundaries, jump, strain
from mcsflow.discretisation.spaces import FIELDS
from mcsflow.output.figures import new_figure
from mcsflow.parts import Discretisation, extreme_eigenvalue

SUPPORTS = {
    "five walls": {(2, 3, 4, 5, 6): mf.NoSlip(), 1: mf.Traction()},
    "one wall": {2: mf.NoSlip(), (1, 3, 4, 5, 6): mf.Traction()},
}
TITLES = {
    "korn": "Korn constant",
    "korn_without": r"Korn constant without $\omega\cdot n$",
    "inf_sup": "inf-sup constant",
}
LARGEST_CONSTANT = 1e3  # The eigenvalue's tolerance cannot tell a greater one from infinity.


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    for mesh, start in cubes(arguments):
        for support, boundaries in SUPPORTS.items():
            if (support, start["level"]) == ("one wall", 3):
                continue  # it would take longer than all the rest together
            parts = Discretisation(mf.StokesProblem(mesh, 0.5, None, boundaries), "hdg")
            yield start | {"support": support} | constants(parts)
            collect(parts.A.comm.tompi4py())


def squared_norms(parts: Discretisation) -> list[PETSc.Mat]:
    """Return the matrices of ‖u, û‖²_∇, and of |||u, û, ω|||² with and without its last term.

    On the facet F of the cell T, h = 3|T|/|F|.
    """
    spaces = parts.spaces
    mesh = parts.spaces.mesh
    space = parts.spaces.kinematic
    u, u_hat, omega = fd.TrialFunctions(space)
    v, v_hat, eta = fd.TestFunctions(space)
    n = fd.FacetNormal(mesh)
    h = 3 * fd.CellVolume(mesh) / fd.FacetArea(mesh)
    slips = dot(jump(spaces, u, u_hat), jump(spaces, v, v_hat)) / h
    spins = h * dot(curl(u) - omega, n) * dot(curl(v) - eta, n)

    def norm(of_gradient: float, of_strain: float, of_spins: float) -> PETSc.Mat:
        a, b, c = map(fd.Constant, (of_gradient, of_strain, of_spins))  # one kernel for all three
        in_cells = (a * inner(grad(u), grad(v)) + b * inner(strain(u), strain(v))) * fd.dx(degree=0)
        return parts.assemble(fd.Tensor(in_cells + cell_boundaries(spaces, slips + c * spins)))

    return [norm(1, 0, 0), norm(0, 1, 1), norm(0, 1, 0)]


def constants(parts: Discretisation) -> dict[str, float | None]:
    """Return the Korn constants, with and without ω, and the inf-sup constant."""
    gradient, energy, energy_without = squared_norms(parts)
    cycle = parts.install_cycle(pc_for(parts.A))
    korn = extreme_eigenvalue(gradient, energy, cycle, largest=True, fixed=parts.fixed, rtol=1e-3)

    # Without ω the energy may be singular. So find C² / (1 + C²), which is 1 if there is no C.
    no_vorticity = parts.fixed.copy()
    no_vorticity[:, FIELDS[2]] = True
    energy_without.axpy(1, gradient)
    share = extreme_eigenvalue(gradient, energy_without, cycle, largest=True, fixed=no_vorticity)
    bounded = 1 - share > LARGEST_CONSTANT**-2
    return {
        "korn": math.sqrt(korn),
        "korn_without": math.sqrt(share / (1 - share)) if bounded else None,
        "inf_sup": inf_sup(parts, energy),
    }


@dataclass(frozen=True)
class Schur:
    """The context of the matrix B E⁻¹ Bᵀ, where `ksp` solves with E."""

    B: PETSc.Mat
    ksp: PETSc.KSP

    def mult(self, _: PETSc.Mat, p: PETSc.Vec, result: PETSc.Vec) -> None:
        load = self.B.createVecRight()
        x = self.B.createVecRight()
        self.B.multTranspose(p, load)
        self.ksp.solve(load, x)
        self.B.mult(x, result)


def inf_sup(parts: Discretisation, energy: PETSc.Mat) -> float:
    """Return β, where β² is the least eigenvalue of B E⁻¹ Bᵀ q = λ M q.

    E is the matrix `energy`, and M is the pressure mass matrix, in which ν = 1.
    """
    ksp = PETSc.KSP().create(energy.comm)
    ksp.setOperators(energy, parts.A)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-5)
    ksp.setErrorIfNotConverged(True)
    mass = parts.pressure_mass
    parts.install_cycle(ksp.pc)
    schur = PETSc.Mat().createPython(mass.getSizes(), Schur(parts.B, ksp), comm=mass.comm)
    schur.setUp()
    return math.sqrt(extreme_eigenvalue(schur, mass, pc_for(mass, "jacobi"), rtol=1e-2))


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(10, 3.2)
    for ax, (key, title) in zip(figure.subplots(1, 3), TITLES.items(), strict=True):
        for support, line in zip(SUPPORTS, ("o-", "s--"), strict=True):
            group = select(rows, support=support)
            values = [math.nan if value is None else value for value in column(group, key)]
            ax.plot(column(group, "level"), values, line, ms=4, lw=1.2, label=support)
            for row in select(group, **{key: None}):
                place = {"transform": ax.get_xaxis_transform(), "ha": "center", "size": 15}
                ax.text(row["level"], 0.91, "∞", color=ax.lines[-1].get_color(), **place)
        levels = sorted(set(column(rows, "level")))
        ax.set(title=title, xlabel="level", xticks=levels, xlim=(-0.2, levels[-1] + 0.2))
        ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
        ax.grid(color="0.9", linewidth=0.6)
    figure.axes[0].legend(frameon=False, loc="lower right")
    return figure


def main(argv: Sequence[str] | None = None) -> list[Row]:
    return study.run("stability", parser(__doc__).parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
