"""A pipe that is meshed as vessels are, with tetrahedra inside and prisms at the wall.

Blood starts from rest under the gradient G sin(2πt), in centimetres and seconds. The Womersley
number is 5.4, and the Reynolds number about 800. This module starts neither MPI nor Firedrake.
"""

from pathlib import Path

import gmsh
import numpy as np
from scipy.special import jn_zeros

RADIUS = 0.4
LENGTH = 3.2
NU = 0.035
G = 120.0
OMEGA = 2 * np.pi
TIMES = (0.2, 0.4, 0.6, 0.8)  # at which the errors are taken
NAMES = {1: "inlet", 2: "outlet", 3: "wall", 4: "fluid"}
TRIANGLE, QUADRANGLE, TETRAHEDRON, PRISM = 2, 3, 4, 6  # Gmsh's numbers


def exact(t: float) -> tuple[float, float]:
    """Return the flow rate, and the wall shear stress over the density, by Bessel's series."""
    roots = jn_zeros(0, 20000)
    decay = NU * (roots / RADIUS) ** 2
    forced = decay * np.sin(OMEGA * t) - OMEGA * (np.cos(OMEGA * t) - np.exp(-decay * t))
    parts = G * forced / (decay**2 + OMEGA**2)
    return 4 * np.pi * RADIUS**2 * (parts / roots**2).sum(), 2 * NU / RADIUS * parts.sum()


def errors(rates: list[float], misses: list[float]) -> dict[str, float]:
    """Return the relative errors of the flow rate and the wall shear, over all `TIMES`.

    `misses` are the mean squares of the wall shear's error, facet by facet on the middle half.
    """
    Q, tau = np.array([exact(t) for t in TIMES]).T
    return {
        "rate_error": float(np.linalg.norm(rates - Q) / np.linalg.norm(Q)),
        "shear_error": float(sum(misses) ** 0.5 / np.linalg.norm(tau)),
    }


def write_mesh(path: Path, size: float, layers: int) -> None:
    """Write the mesh. Its layers grow by 1.4 up to a third of `size`, and its volume is true."""
    heights = size / 3 / 1.4 ** np.arange(layers)
    radius = RADIUS - heights.sum()
    points, cells, triangles = _core(radius, size)
    z = points[triangles, 2]
    ends = np.where((z < 1e-9).all(1), 1, np.where((z > LENGTH - 1e-9).all(1), 2, 3))
    rows = [(TRIANGLE, tag, nodes) for tag, nodes in zip(ends, triangles, strict=True) if tag < 3]
    rows += [(TETRAHEDRON, 4, nodes) for nodes in cells]
    wall = triangles[ends == 3]
    for height in heights:
        used, inverse = np.unique(wall, return_inverse=True)
        above = len(points) + inverse.reshape(wall.shape)
        points = np.vstack([points, points[used] * [1 + height / radius, 1 + height / radius, 1]])
        for low, high in zip(wall, above, strict=True):
            rows.append((PRISM, 4, [*low, *high]))
            for i, j in ((0, 1), (1, 2), (2, 0)):
                for tag, level in ((1, 0), (2, LENGTH)):
                    if abs(points[low[[i, j]], 2] - level).max() < 1e-9:
                        rows.append((QUADRANGLE, tag, [low[i], low[j], high[j], high[i]]))
        wall = above
        radius += height
    rows += [(TRIANGLE, 3, nodes) for nodes in wall]
    x = points[wall]
    areas = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0]) / 2
    volume = abs((areas * x.mean(1))[:, :2].sum()) / 2
    points[:, :2] *= (np.pi * RADIUS**2 * LENGTH / volume) ** 0.5
    _write(path, points, sorted(rows, key=lambda row: row[0] > QUADRANGLE))


def _core(radius: float, size: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points, tetrahedra and boundary triangles of a cylinder."""
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.occ.addCylinder(0, 0, 0, 0, 0, LENGTH, radius)
    gmsh.model.occ.synchronize()
    for name in ("Min", "Max"):
        gmsh.option.setNumber(f"Mesh.MeshSize{name}", size)
    gmsh.model.mesh.generate(3)
    tags, points, _ = gmsh.model.mesh.getNodes()
    cells, triangles = (
        gmsh.model.mesh.getElementsByType(kind)[1].astype(int).reshape(-1, corners) - 1
        for kind, corners in ((TETRAHEDRON, 4), (TRIANGLE, 3))
    )
    gmsh.finalize()
    return points.reshape(-1, 3)[np.argsort(tags)], cells, triangles


def _write(path: Path, points: np.ndarray, rows: list[tuple]) -> None:
    """Write Gmsh's format 2.2, which OpenFOAM reads too."""
    sections = {
        "PhysicalNames": [f'{2 + (tag == 4)} {tag} "{name}"' for tag, name in NAMES.items()],
        "Nodes": [f"{k} {x:.17g} {y:.17g} {z:.17g}" for k, (x, y, z) in enumerate(points, 1)],
        "Elements": [
            f"{k} {kind} 2 {tag} {tag} {' '.join(str(n + 1) for n in nodes)}"
            for k, (kind, tag, nodes) in enumerate(rows, 1)
        ],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, entries in sections.items():
        lines += [f"${name}", str(len(entries)), *entries, f"$End{name}"]
    path.write_text("\n".join(lines) + "\n")
