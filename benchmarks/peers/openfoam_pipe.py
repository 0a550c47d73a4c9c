"""The flow of layered_pipe.py by OpenFOAM's pimpleFoam, on 2 ranks. It keeps the prisms.

The scheme is PISO, of second order in space and time, and needs a CFL number near one.
"""

import re
import time
from pathlib import Path

import numpy as np
from layered_pipe import LENGTH, NU, TIMES, G, errors, exact
from openfoam_case import Case


def solve(path: Path, dt: float) -> dict[str, float]:
    """Run in the folder of the mesh `path`, and return the solver's seconds and its errors."""
    case = Case(path.parent)
    _prepare(case, path, dt)
    case.run("decomposePar")
    start = time.perf_counter()
    case.run("mpiexec", "-n", "2", "pimpleFoam", "-parallel")
    seconds = time.perf_counter() - start
    case.run("reconstructPar")
    return {"seconds": seconds} | _errors(path.parent)


def _prepare(case: Case, path: Path, dt: float) -> None:
    case.write(
        "system/controlDict",
        f"""application pimpleFoam; startFrom startTime; startTime 0; stopAt endTime;
endTime {TIMES[-1]}; deltaT {dt}; writeControl timeStep; writeInterval {round(TIMES[0] / dt)};
writePrecision 9;""",
    )
    case.write(
        "system/fvSchemes",
        """ddtSchemes { default backward; } gradSchemes { default Gauss linear; }
divSchemes { default Gauss linear; div(phi,U) Gauss linearUpwind grad(U); }
laplacianSchemes { default Gauss linear corrected; } interpolationSchemes { default linear; }
snGradSchemes { default corrected; }""",
    )
    case.write(
        "system/fvSolution",
        """solvers {
  p { solver GAMG; smoother GaussSeidel; tolerance 1e-7; relTol 0.05; } pFinal { $p; relTol 0.01; }
  "U.*" { solver smoothSolver; smoother symGaussSeidel; tolerance 1e-7; relTol 0; } }
PIMPLE { nOuterCorrectors 1; nCorrectors 2; nNonOrthogonalCorrectors 0; }""",
    )
    case.write(
        "system/decomposeParDict", "numberOfSubdomains 2; method simple; coeffs { n (1 1 2); }"
    )
    case.write("constant/transportProperties", f"transportModel Newtonian; nu {NU};")
    case.write("constant/turbulenceProperties", "simulationType laminar;")
    case.run("gmshToFoam", path.name)
    case.write(
        "0/U",
        """dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 0 0);
boundaryField {
  "(inlet|outlet)" { type pressureNormalInletOutletVelocity; value uniform (0 0 0); }
  wall { type noSlip; } }""",
        "volVectorField",
    )
    case.write(
        "0/p",
        f"""dimensions [0 2 -2 0 0 0 0]; internalField uniform 0;
boundaryField {{ inlet {{ type uniformFixedValue; value uniform 0;
    uniformValue {{ type sine; frequency 1; amplitude {G * LENGTH}; scale 1; level 0; }} }}
  outlet {{ type fixedValue; value uniform 0; }} wall {{ type zeroGradient; }} }}""",
        "volScalarField",
    )


def _errors(folder: Path) -> dict[str, float]:
    """The wall shear is the wall cell's velocity over its centre's distance, as OpenFOAM has it."""

    def lines(name: str) -> list[str]:
        text = (folder / "constant/polyMesh" / name).read_text()
        return text[text.index("\n(\n") + 3 : text.rindex("\n)")].split("\n")

    points = np.array([line[1:-1].split() for line in lines("points")], float)
    faces = [list(map(int, line[2:-1].split())) for line in lines("faces")]
    pattern = r"wall\s*{[^}]*nFaces\s+(\d+);\s*startFace\s+(\d+)"
    count, first = map(int, re.search(pattern, "\n".join(lines("boundary"))).groups())
    wall = slice(first, first + count)
    owners = np.array(lines("owner"), int)
    sides = np.concatenate([owners, np.array(lines("neighbour"), int)])
    corners: dict[int, set[int]] = {cell: set() for cell in owners[wall]}
    for cell, face in zip(sides, faces + faces, strict=False):
        corners.get(cell, set()).update(face)
    x = points[faces[wall]]
    normals = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])
    areas = np.linalg.norm(normals, axis=1) * (abs(x[..., 2].mean(1) / LENGTH - 0.5) < 0.25)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    centres = np.array([points[list(corners[cell])].mean(0) for cell in owners[wall]])
    rates = []
    misses = []
    for moment in TIMES:
        text = (folder / f"{moment:g}" / "U").read_text().split("boundaryField")[0]
        u = np.array(re.findall(r"^\((\S+) (\S+) (\S+)\)$", text, re.M), float)[owners[wall]]
        u -= normals * (u * normals).sum(1, keepdims=True)
        shear = NU * u / ((x.mean(1) - centres) * normals).sum(1, keepdims=True)
        misses.append(areas @ ((shear - [0, 0, exact(moment)[1]]) ** 2).sum(1) / areas.sum())
        text = (folder / f"{moment:g}" / "phi").read_text().split("boundaryField")[1]
        text = text.split("outlet")[1].split("}")[0]
        rates.append(np.array(re.sub("[();]", " ", text[text.index("(") :]).split(), float).sum())
    return {"cells": int(owners.max() + 1)} | errors(rates, misses)
