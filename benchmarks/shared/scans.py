"""Surfaces like a scan's, as the (m, 3, 3) corners of their triangles, and damage to them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkPolyData
from vtkmodules.vtkIOGeometry import vtkOBJWriter, vtkSTLWriter
from vtkmodules.vtkIOPLY import vtkPLYWriter
from vtkmodules.vtkIOXML import vtkXMLPolyDataWriter

WRITERS = {
    ".stl": vtkSTLWriter,
    ".vtp": vtkXMLPolyDataWriter,
    ".ply": vtkPLYWriter,
    ".obj": vtkOBJWriter,
}
DAMAGES = ("holes", "gash", "flipped", "crossing", "repeated", "cut file", "changed bytes")


def tube(
    radii: Sequence[float] = (1, 1),
    length: float = 4,
    roughness: float = 0,
    closed: bool = False,
    around: int = 48,
    along: int = 32,
) -> np.ndarray:
    """Return a tube along z from 0, whose radius runs linearly through `radii`.

    Each vertex is off by up to `roughness` radii, at random. The normals point outwards.
    """
    angle, z = np.meshgrid(np.arange(around) * 2 * np.pi / around, np.linspace(0, length, along))
    radius = np.interp(z, np.linspace(0, length, len(radii)), radii)
    radius *= 1 + roughness * np.random.default_rng(0).uniform(-1, 1, z.shape)
    here = np.stack([radius * np.cos(angle), radius * np.sin(angle), z], axis=2)
    ahead = np.roll(here, -1, axis=1)
    parts = [(here[:-1], ahead[:-1], ahead[1:]), (here[:-1], ahead[1:], here[1:])]
    if closed:
        parts += [
            (ahead[0], here[0], here[0] * [0, 0, 1]),
            (here[-1], ahead[-1], here[-1] * [0, 0, 1]),
        ]
    return np.concatenate([np.stack(part, axis=-2).reshape(-1, 3, 3) for part in parts])


def write(path: Path, corners: np.ndarray) -> Path:
    """Write the triangles by VTK, each with three points of its own."""
    points, cells, data = vtkPoints(), vtkCellArray(), vtkPolyData()
    points.SetData(numpy_to_vtk(corners.reshape(-1, 3), deep=True))
    cells.SetData(3, numpy_to_vtkIdTypeArray(np.arange(3 * len(corners)), deep=True))
    data.SetPoints(points)
    data.SetPolys(cells)
    writer = WRITERS[path.suffix]()
    writer.SetFileName(str(path))
    writer.SetInputData(data)
    writer.Write()
    return path


def write_damaged(path: Path, corners: np.ndarray, damage: str, seed: int) -> Path:
    """Write the triangles with one of `DAMAGES`, whose place and amount the seed decides."""
    random = np.random.default_rng(seed)
    some = random.choice(len(corners), random.integers(1, len(corners) // 20), replace=False)
    corners = corners.copy()
    if damage == "holes":
        corners = np.delete(corners, some, axis=0)
    elif damage == "gash":
        distances = np.linalg.norm(corners.mean(axis=1) - corners[some[0], 0], axis=1)
        corners = corners[np.argsort(distances)[len(some) :]]
    elif damage == "flipped":
        corners[some] = corners[some, ::-1]
    elif damage == "crossing":
        extent = np.ptp(corners, axis=(0, 1)).min()
        for vertex in corners[some[:3], 0]:
            corners[(corners == vertex).all(axis=2)] += random.normal(0, extent / 2, 3)
    elif damage == "repeated":
        corners = np.concatenate([corners, corners[some, ::-1], corners[some][:, [0, 0, 1]]])
    content = np.fromfile(write(path, corners), np.uint8)
    if damage == "cut file":
        content = content[: random.integers(1, len(content))]
    elif damage == "changed bytes":
        content[random.integers(len(content), size=3)] = random.integers(256, size=3)
    content.tofile(path)
    return path
