"""A mesh's coordinates: at the corners of its cells, and as they were before it moved."""

import firedrake as fd
import numpy as np


def at_corners(mesh: fd.MeshGeometry) -> fd.Function:
    """Return the coordinates in a space whose nodes are the cells' corners and edge midpoints.

    Of Firedrake's default variants, only CG1 is sure to have those nodes.
    """
    element = mesh.coordinates.ufl_element()
    family = element.family()
    degree = element.embedded_superdegree
    if (family, degree) == ("Lagrange", 1) or element.sub_elements[0].variant() == "equispaced":
        return mesh.coordinates
    space = fd.VectorFunctionSpace(
        mesh, "CG" if family == "Lagrange" else "DG", degree, variant="equispaced"
    )
    return fd.Function(space).interpolate(mesh.coordinates)


def placed(mesh: fd.MeshGeometry, nodes: np.ndarray, is_periodic: bool) -> fd.MeshGeometry:
    """Return a mesh with the cells and tags of `mesh`, and these 4 or 10 nodes in each cell."""
    degree = 1 if nodes.shape[1] == 4 else 2
    x = fd.Function(
        fd.VectorFunctionSpace(mesh, "DG" if is_periodic else "CG", degree, variant="equispaced")
    )
    places = x.cell_node_map().values
    is_own = places < len(x.dat.data_ro)
    x.dat.data_wo[places[is_own]] = nodes[is_own]
    return fd.Mesh(x)


def has_moved(mesh: fd.MeshGeometry, earlier: np.ndarray) -> bool:
    """Return whether the entries of the coordinates differ from an `earlier` copy. Collective."""
    now = mesh.coordinates.dat.data_ro_with_halos
    return bool(mesh.comm.allreduce(not np.array_equal(now, earlier)))


def as_it_was(mesh: fd.MeshGeometry, earlier: np.ndarray) -> fd.MeshGeometry:
    """Return `mesh`, or if it has moved, a mesh of its cells with the `earlier` coordinates."""
    if not has_moved(mesh, earlier):
        return mesh
    return fd.Mesh(fd.Function(mesh.coordinates.function_space(), val=earlier.copy()))
