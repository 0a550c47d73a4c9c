"""A mesh's coordinates: at the corners of its cells, and as they were before it moved."""

import firedrake as fd
import numpy as np


def at_corners(mesh: fd.MeshGeometry) -> fd.Function:
    """The coordinates, with their nodes at the corners. Those of Firedrake's DG1 lie inside."""
    element = mesh.coordinates.ufl_element()
    if element.family() == "Lagrange" or element.sub_elements[0].variant() == "equispaced":
        return mesh.coordinates
    space = fd.VectorFunctionSpace(mesh, "DG", 1, variant="equispaced")
    return fd.Function(space).interpolate(mesh.coordinates)


def has_moved(mesh: fd.MeshGeometry, earlier: np.ndarray) -> bool:
    """Whether the entries of the coordinates differ from an `earlier` copy. Collective."""
    now = mesh.coordinates.dat.data_ro_with_halos
    return bool(mesh.comm.allreduce(not np.array_equal(now, earlier)))


def as_it_was(mesh: fd.MeshGeometry, earlier: np.ndarray) -> fd.MeshGeometry:
    """`mesh`, or if it has moved, another on its topology with the `earlier` entries."""
    if not has_moved(mesh, earlier):
        return mesh
    return fd.Mesh(fd.Function(mesh.coordinates.function_space(), val=earlier.copy()))
