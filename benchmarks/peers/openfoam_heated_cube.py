"""The heated cube by OpenFOAM: openfoam_heated_cube.py CELLS_A_SIDE RAYLEIGH [RANKS] [TOLERANCE].

Needs Debian's package openfoam, and NumPy. buoyantBoussinesqSimpleFoam with central differences,
on hexahedra that are finer at the walls. Prints one JSON line with the seconds of the
solver alone, and the mean Nusselt number of the hot wall, from the scheme's own flux.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from openfoam_case import Case

n = int(sys.argv[1])
rayleigh = float(sys.argv[2])
ranks = int(sys.argv[3]) if len(sys.argv) > 3 else 2
tolerance = float(sys.argv[4]) if len(sys.argv) > 4 else 1e-5
PRANDTL = 0.71
GRADING = (6, 3, 3)  # the middle cell over the wall's, along x, y and z
# The fastest relaxation of U, T and the pressure, among six that were tried.
RELAXATION = (0.8, 0.9, 0.25) if rayleigh < 3e4 else (0.6, 0.95, 0.45)
case = Path(tempfile.mkdtemp())
write = Case(case).write
run = Case(case).run

sides = " ".join(f"((0.5 0.5 {ratio}) (0.5 0.5 {1 / ratio}))" for ratio in GRADING)
write(
    "system/blockMeshDict",
    f"""vertices ((0 0 0) (1 0 0) (1 1 0) (0 1 0) (0 0 1) (1 0 1) (1 1 1) (0 1 1));
blocks (hex (0 1 2 3 4 5 6 7) ({n} {n} {n}) simpleGrading ({sides}));
boundary (hot {{ type wall; faces ((0 4 7 3)); }} cold {{ type wall; faces ((1 2 6 5)); }});
defaultPatch {{ name rest; type wall; }}""",
)
write(
    "system/controlDict",
    """application buoyantBoussinesqSimpleFoam; startFrom startTime; startTime 0; stopAt endTime;
endTime 2000; deltaT 1; writeControl timeStep; writeInterval 2000; writePrecision 12;""",
)
write(
    "system/fvSchemes",
    """ddtSchemes { default steadyState; } gradSchemes { default Gauss linear; }
divSchemes { default Gauss linear; div(phi,U) bounded Gauss linear;
  div(phi,T) bounded Gauss linear; }
laplacianSchemes { default Gauss linear orthogonal; } interpolationSchemes { default linear; }
snGradSchemes { default orthogonal; }""",
)
write(
    "system/fvSolution",
    f"""solvers {{
  p_rgh {{ solver GAMG; smoother GaussSeidel; tolerance 1e-10; relTol 0.1; }}
  "(U|T)" {{ solver PBiCGStab; preconditioner DILU; tolerance 1e-10; relTol 0.1; }} }}
SIMPLE {{ pRefCell 0; pRefValue 0; residualControl {{ T {tolerance}; }} }}
relaxationFactors {{ equations {{ U {RELAXATION[0]}; T {RELAXATION[1]}; }}
  fields {{ p_rgh {RELAXATION[2]}; }} }}""",
)
write(
    "system/decomposeParDict",
    f"numberOfSubdomains {ranks}; method simple; coeffs {{ n (1 {ranks} 1); }}",
)
write(
    "constant/transportProperties",
    f"transportModel Newtonian; nu {PRANDTL}; beta 1; TRef 0; Pr {PRANDTL}; Prt 1;",
)
write("constant/turbulenceProperties", "simulationType laminar;")
write(
    "constant/g",
    f"dimensions [0 1 -2 0 0 0 0]; value (0 0 {-rayleigh * PRANDTL});",
    "uniformDimensionedVectorField",
)
for name, kind, dimensions, inside, conditions in (
    ("U", "Vector", "0 1 -1 0", "(0 0 0)", '".*" { type noSlip; }'),
    ("p_rgh", "Scalar", "0 2 -2 0", "0", '".*" { type fixedFluxPressure; value uniform 0; }'),
    ("alphat", "Scalar", "0 2 -1 0", "0", '".*" { type calculated; value uniform 0; }'),
    (
        "T",
        "Scalar",
        "0 0 0 1",
        "0",
        "hot { type fixedValue; value uniform 0.5; } cold { type fixedValue; value uniform -0.5; } "
        "rest { type zeroGradient; }",
    ),
):
    write(
        f"0/{name}",
        f"dimensions [{dimensions} 0 0 0]; internalField uniform {inside};\n"
        f"boundaryField {{ {conditions} }}",
        f"vol{kind}Field",
    )

run("blockMesh")
solver = ["buoyantBoussinesqSimpleFoam"]
if ranks > 1:
    run("decomposePar")
    solver = ["mpiexec", "-n", str(ranks), *solver, "-parallel"]
start = time.perf_counter()
run(*solver)
seconds = time.perf_counter() - start
if ranks > 1:
    run("reconstructPar", "-latestTime")


def widths(ratio: float) -> np.ndarray:
    half = np.geomspace(1, ratio, n // 2)
    return np.concatenate([half, half[::-1]]) / (2 * half.sum())


iterations = max(int(path.name) for path in case.iterdir() if path.name.isdigit())
text = (case / str(iterations) / "T").read_text().split("(")[1].split(")")[0]
temperature = np.array(text.split(), float).reshape(n, n, n)  # by z, y and x
dx, dy, dz = map(widths, GRADING)
nusselt = dz @ (0.5 - temperature[:, :, 0]) @ dy / (dx[0] / 2)
found = {"cells": n**3, "steps": iterations, "seconds": round(seconds, 2), "nusselt": nusselt}
print(json.dumps(found))
