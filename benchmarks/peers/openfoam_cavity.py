"""The cubic lid-driven cavity by OpenFOAM: openfoam_cavity.py CELLS_A_SIDE [RE] [RANKS].

Needs Debian's package openfoam, and NumPy. simpleFoam with central differences and SIMPLEC, on
hexahedra that are four times as fine at the walls as in the middle. The lid z = 1 moves in x.
Prints one JSON line with the seconds of the solver alone, and the extrema of u on the vertical and
of w on the horizontal centre line.
"""

import json
import re
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from openfoam_case import Case

n = int(sys.argv[1])
reynolds = float(sys.argv[2]) if len(sys.argv) > 2 else 1000.0
ranks = int(sys.argv[3]) if len(sys.argv) > 3 else 2
GRADING = 4
case = Path(tempfile.mkdtemp())
write = Case(case).write
run = Case(case).run


def extreme(x: np.ndarray, values: np.ndarray, place: int) -> float:
    """Return the extreme value of the parabola through three neighbouring values."""
    near = slice(place - 1, place + 2)
    a, b, c = np.polyfit(x[near], values[near], 2)
    return float(c - b * b / (4 * a))


side = f"((0.5 0.5 {GRADING}) (0.5 0.5 {1 / GRADING}))"
write(
    "system/blockMeshDict",
    f"""vertices ((0 0 0) (1 0 0) (1 1 0) (0 1 0) (0 0 1) (1 0 1) (1 1 1) (0 1 1));
blocks (hex (0 1 2 3 4 5 6 7) ({n} {n} {n}) simpleGrading ({side} {side} {side}));
boundary (lid {{ type wall; faces ((4 5 6 7)); }});
defaultPatch {{ name walls; type wall; }}""",
)
write(
    "system/controlDict",
    """application simpleFoam; startFrom startTime; startTime 0; stopAt endTime; endTime 20000;
deltaT 1; writeControl timeStep; writeInterval 20000; writePrecision 9;""",
)
write(
    "system/fvSchemes",
    """ddtSchemes { default steadyState; } gradSchemes { default Gauss linear; }
divSchemes { default Gauss linear; div(phi,U) bounded Gauss linear; }
laplacianSchemes { default Gauss linear orthogonal; } interpolationSchemes { default linear; }
snGradSchemes { default orthogonal; }""",
)
write(
    "system/fvSolution",
    """solvers {
  p { solver GAMG; smoother GaussSeidel; tolerance 1e-9; relTol 0.1; }
  U { solver smoothSolver; smoother symGaussSeidel; tolerance 1e-9; relTol 0.1; } }
SIMPLE { consistent yes; pRefCell 0; pRefValue 0; residualControl { p 1e-5; U 1e-5; } }
relaxationFactors { equations { U 0.95; } }""",
)
write(
    "system/decomposeParDict",
    f"numberOfSubdomains {ranks}; method simple; coeffs {{ n (1 {ranks} 1); }}",
)
write("constant/transportProperties", f"transportModel Newtonian; nu {1 / reynolds};")
write("constant/turbulenceProperties", "simulationType laminar;")
write(
    "0/U",
    """dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 0 0);
boundaryField { lid { type fixedValue; value uniform (1 0 0); } walls { type noSlip; } }""",
    "volVectorField",
)
write(
    "0/p",
    """dimensions [0 2 -2 0 0 0 0]; internalField uniform 0;
boundaryField { "(lid|walls)" { type zeroGradient; } }""",
    "volScalarField",
)

run("blockMesh")
if ranks > 1:
    run("decomposePar")
start = time.perf_counter()
run("mpiexec", "-n", str(ranks), "simpleFoam", "-parallel") if ranks > 1 else run("simpleFoam")
seconds = time.perf_counter() - start
if ranks > 1:
    run("reconstructPar", "-latestTime")

iterations = max(int(path.name) for path in case.iterdir() if path.name.isdigit())
text = (case / str(iterations) / "U").read_text().split("boundaryField")[0]
velocity = np.array(re.findall(r"^\((\S+) (\S+) (\S+)\)$", text, re.M), float).reshape(n, n, n, 3)
widths = np.geomspace(1, GRADING, n // 2)
widths = np.concatenate([widths, widths[::-1]]) / (2 * widths.sum())
centres = np.cumsum(widths) - widths / 2
middle = slice(n // 2 - 1, n // 2 + 1)
u = velocity[:, middle, middle, 0].mean((1, 2))
w = velocity[middle, middle, :, 2].mean((0, 1))
found = {
    "u_min": extreme(centres, u, u.argmin()),
    "w_min": extreme(centres, w, w.argmin()),
    "w_max": extreme(centres, w, w.argmax()),
}
print(json.dumps({"cells": n**3, "steps": iterations, "seconds": round(seconds, 1), **found}))
