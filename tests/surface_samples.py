"""Triangulated surfaces for the tests of meshing, as the (m, 3, 3) corners of their triangles."""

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


def tube(radii=(1, 1), length=4, roughness=0, closed=False, around=48, along=32):
    """A tube along z from 0, whose radius runs linearly through `radii`. Normals point outwards."""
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


def write(path, corners):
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
