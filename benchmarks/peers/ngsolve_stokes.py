"""The paper's test problem in NGSolve: the speed baseline and an independent check.

    python ngsolve_stokes.py MESH.msh {hdg,mcs} [--threads 2] [--rtol 1e-8]

It has mcsflow's discretisation, and the paper's kind of solver: GMRES, block triangular,
with edge-block Gauss-Seidel and a conforming P1 correction on the A-block. MESH is a
unit cube in Gmsh 2.2 text with tags 1-6 for x=0, x=1, y=0, y=1, z=0, z=1.
Prints one JSON line. `seconds` runs from the loaded mesh to the solution vector.
Needs `pip install ngsolve numpy`, in an environment apart from Firedrake's.
"""

import argparse
import json
import resource
import time
from pathlib import Path

import netgen.meshing
import ngsolve as ng
import numpy as np
from ngsolve import CF, Grad, InnerProduct, Sym, div, dx, x, y, z

NU = 2e-4  # stress = NU * strain, so the viscosity is 1e-4
ALPHA = 6  # HDG's penalty, as in the paper
WALLS = "2|3|4|5|6"
OUTLET = "1"


def read_mesh(path):
    text = Path(path).read_text()
    nodes, elements = (
        [line.split() for line in text.split(f"${name}\n")[1].split("$End")[0].splitlines()[1:]]
        for name in ("Nodes", "Elements")
    )
    mesh = netgen.meshing.Mesh(dim=3)
    mesh.AddPoints(np.array(nodes, float)[:, 1:].copy())
    cells = np.array([e[5:] for e in elements if e[1] == "4"], np.int32)
    mesh.AddElements(dim=3, index=mesh.AddRegion("fluid", dim=3), data=cells, base=1)
    for tag in "123456":
        faces = np.array([e[5:] for e in elements if e[1] == "2" and e[3] == tag], np.int32)
        mesh.AddElements(dim=2, index=mesh.AddRegion(tag, dim=2), data=faces, base=1)
    return ng.Mesh(mesh)


def curl_of(g):
    return CF((g[2, 1] - g[1, 2], g[0, 2] - g[2, 0], g[1, 0] - g[0, 1]))


def kappa(v):
    return 0.5 * CF((0, -v[2], v[1], v[2], 0, -v[0], -v[1], v[0], 0), dims=(3, 3))


def tangential(v):
    n = ng.specialcf.normal(3)
    return v - (v * n) * n


def exact():
    """Return the velocity, its gradient, the pressure and the force of the paper's example."""
    factors = [
        (t * t * (t - 1) * (t - 1), t * (2 + t * (4 * t - 6)), 2 + 12 * t * (t - 1), 24 * t - 12)
        for t in (x, y, z)
    ]

    def psi(*axes):
        a, b, c = (factors[i][axes.count(i)] for i in range(3))
        return a * b * c

    def u(i, *axes):
        return psi((i + 1) % 3, *axes) - psi((i + 2) % 3, *axes)

    gradient = CF(tuple(u(i, j) for i in range(3) for j in range(3)), dims=(3, 3))
    force = CF(
        tuple(
            5 * t * t * t * t - NU / 2 * (u(i, 0, 0) + u(i, 1, 1) + u(i, 2, 2))
            for i, t in enumerate((x, y, z))
        )
    )
    return CF((u(0), u(1), u(2))), gradient, x**5 + y**5 + z**5 - 0.5, force


def a_block(mesh, method, alpha=ALPHA):
    """Return the condensed form at unit viscosity on velocity, facet velocity and vorticity."""
    spaces = [
        ng.HDiv(mesh, order=1, dirichlet=WALLS),
        ng.TangentialFacetFESpace(mesh, order=0, dirichlet=WALLS),
        ng.HDiv(mesh, order=0, dirichlet=WALLS),
    ]
    if method == "mcs":
        stress = ng.HCurlDiv(mesh, order=0, orderinner=1, discontinuous=True)
        stress.SetCouplingType(ng.IntRange(0, stress.ndof), ng.COUPLING_TYPE.HIDDEN_DOF)
        spaces.append(ng.Compress(stress))
    space = ng.comp.ProductSpace(*spaces)
    (u, uh, w, *s), (v, vh, e, *t) = space.TnT()
    n = ng.specialcf.normal(3)
    h = ng.specialcf.mesh_size
    midpoints = dx(
        element_boundary=True, intrules={ng.TRIG: ng.IntegrationRule([(1 / 3, 1 / 3)], [0.5])}
    )
    ju = tangential(uh - u)
    jv = tangential(vh - v)
    a = ng.BilinearForm(space, eliminate_hidden=True)
    if method == "hdg":
        eu = Sym(Grad(u))
        ev = Sym(Grad(v))
        a += InnerProduct(eu, ev) * dx(bonus_intorder=-2)
        a += (
            eu * n * jv
            + ev * n * ju
            + alpha / h * ju * jv
            + h * ((curl_of(Grad(u)) - w) * n) * ((curl_of(Grad(v)) - e) * n)
        ).Compile() * midpoints
    else:
        s = s[0]
        t = t[0]
        a += (
            -InnerProduct(s, t)
            + InnerProduct(t, Grad(u) - kappa(w))
            + InnerProduct(s, Grad(v) - kappa(e))
            + h * h * div(w) * div(e)
            + div(u) * div(v) / 3
        ).Compile() * dx
        a += (t * n * ju + s * n * jv).Compile() * midpoints
    return space, a.Assemble().mat


def edge_blocks(mesh, space):
    """Return, for each edge, the free unknowns of the facets that contain it."""
    free = np.array(space.FreeDofs())
    blocks = [[] for _ in range(mesh.nedge)]
    for face in mesh.faces:
        dofs = space.GetDofNrs(face)
        if free[dofs[0]]:
            for edge in face.edges:
                blocks[edge.nr] += dofs
    return [block for block in blocks if block]


class AuxiliaryCycle(ng.BaseMatrix):
    """The auxiliary space cycle: a forward sweep, a P1 correction and a backward sweep."""

    def __init__(self, mesh, space, matrix, coarse):
        super().__init__()
        p1 = ng.VectorH1(mesh, order=1, dirichlet=WALLS)
        c, d = p1.TnT()
        parts = [
            ng.ConvertOperator(p1, space.components[0]),
            ng.ConvertOperator(p1, space.components[1]),
            ng.ConvertOperator(
                p1, space.components[2], trial_proxy=Grad(c), trial_cf=curl_of(Grad(c))
            ),
        ]
        parts = [space.embeddings[i] @ part for i, part in enumerate(parts)]
        embed = ng.Projector(space.FreeDofs(), True) @ (parts[0] + parts[1] + parts[2])
        if coarse == "cholesky":
            form = ng.BilinearForm(InnerProduct(Sym(Grad(c)), Sym(Grad(d))) * dx, symmetric=True)
            inverse = form.Assemble().mat.Inverse(p1.FreeDofs(), inverse="sparsecholesky")
        else:
            c, d = p1.components[0].TnT()
            # A scalar Laplacian for each component, since (ε, ε) lies between 1/2 and 1 of it.
            form = ng.BilinearForm(0.7 * Grad(c) * Grad(d) * dx)
            amg = ng.Preconditioner(form, "h1amg")
            form.Assemble()
            parts = [e @ amg.mat @ e.T for e in p1.embeddings]
            inverse = parts[0] + parts[1] + parts[2]
        self.keep = form
        self.matrix = matrix
        self.correction = embed @ inverse @ embed.T
        start = time.perf_counter()
        blocks = edge_blocks(mesh, space)
        self.python_seconds = time.perf_counter() - start
        self.smoother = matrix.CreateBlockSmoother(blocks)
        self.residual = matrix.CreateColVector()

    def Mult(self, b, u):
        u[:] = 0
        self.smoother.Smooth(u, b)
        self.residual.data = b - self.matrix * u
        u.data += self.correction * self.residual
        self.smoother.SmoothBack(u, b)

    def Shape(self):
        return self.matrix.shape

    def CreateVector(self, col):
        return self.matrix.CreateColVector()


class Triangular(ng.BaseMatrix):
    """The upper block triangular preconditioner, with the pressure mass as Schur complement."""

    def __init__(self, cycle, gradient, inverse_mass):
        super().__init__()
        self.cycle = cycle
        self.gradient = gradient
        self.inverse_mass = inverse_mass
        self.work = cycle.CreateVector(True)

    def Mult(self, r, s):
        s[1].data = -0.5 * self.inverse_mass * r[1]
        self.work.data = r[0] - self.gradient * s[1]
        self.cycle.Mult(self.work, s[0])


def solve(mesh, method, rtol, coarse):
    marks = [time.perf_counter()]
    space, matrix = a_block(mesh, method)
    pressures = ng.L2(mesh, order=0)
    b = ng.BilinearForm(-div(space.components[0].TrialFunction()) * pressures.TestFunction() * dx)
    divergence = b.Assemble().mat @ space.embeddings[0].T
    _, gradient, p, f = exact()
    traction = (p * ng.Id(3) - NU * Sym(gradient)) * CF((1, 0, 0))
    v, vh, *_ = space.TestFunction()
    load = ng.LinearForm(space)
    load += (f / NU).Compile() * v * dx(bonus_intorder=8)
    load += (traction / NU).Compile() * (v.Trace() + vh.Trace()) * ng.ds(OUTLET, bonus_intorder=8)
    load.Assemble()
    marks.append(time.perf_counter())

    cycle = AuxiliaryCycle(mesh, space, matrix, coarse)
    system = ng.BlockMatrix([[matrix, divergence.T], [divergence, None]])
    pre = Triangular(cycle, divergence.T, pressures.Mass(1).Inverse())
    marks.append(time.perf_counter())

    state = ng.GridFunction(space)
    pressure = ng.GridFunction(pressures)
    gmres = ng.krylovspace.GMRESSolver(system, pre=pre, tol=rtol, maxiter=300)
    gmres.Solve(
        rhs=ng.BlockVector([load.vec, pressure.vec.CreateVector(copy=True)]),
        sol=ng.BlockVector([state.vec, pressure.vec]),
    )
    marks.append(time.perf_counter())
    assemble, setup, iterate = np.diff(marks) - (0, cycle.python_seconds, 0)
    return (
        state,
        NU * pressure,
        {
            "unknowns": space.ndof + pressures.ndof,
            "iterations": gmres.iterations,
            "assemble": assemble,
            "setup": setup,
            "solve": iterate,
            "seconds": assemble + setup + iterate,
            "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        },
    )


def errors(mesh, state, pressure):
    u, gradient, p, _ = exact()
    uh, _, wh, *_ = state.components
    gaps = {
        "strain": Sym(gradient - Grad(uh)),
        "velocity": u - uh,
        "vorticity": curl_of(gradient) - wh,
        "pressure": p - pressure,
        "divergence": div(uh),
    }
    return {
        name: ng.Integrate(InnerProduct(gap, gap).Compile(), mesh, order=10) ** 0.5
        for name, gap in gaps.items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mesh")
    parser.add_argument("method", choices=["hdg", "mcs"])
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rtol", type=float, default=1e-8)
    parser.add_argument("--coarse", choices=["cholesky", "amg"], default="cholesky")
    args = parser.parse_args()
    ng.SetNumThreads(args.threads)
    ng.SetHeapSize(100_000_000)
    with ng.TaskManager():
        mesh = read_mesh(args.mesh)
        state, pressure, report = solve(mesh, args.method, args.rtol, args.coarse)
        print(
            json.dumps(
                {
                    "cells": mesh.ne,
                    "method": args.method,
                    **report,
                    "errors": errors(mesh, state, pressure),
                }
            )
        )
