"""A mesh's coordinates: at the corners of its cells, and as they were before it moved."""

import firedrake as fd
import numpy as np


def at_corners(mesh: fd.MeshGeometry) -> fd.Function:
    """The coordinates, with the nodes of `quadratic`, which by default only CG1 has."""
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
    """A mesh with the same cells and tags, and these 4 or 10 nodes in each owned cell."""
    degree = 1 if nodes.shape[1] == 4 else 2
    x = fd.Function(
        fd.VectorFunctionSpace(mesh, "DG" if is_periodic else "CG", degree, variant="equispaced")
    )
    places = x.cell_node_map().values
    is_own = places < len(x.dat.data_ro)
    x.dat.data_wo[places[is_own]] = nodes[is_own]
    return fd.Mesh(x)


def has_moved(mesh: fd.MeshGeometry, earlier: np.ndarray) -> bool:
    """Whether the entries of the coordinates differ from an `earlier` copy. Collective."""
    now = mesh.coordinates.dat.data_ro_with_halos
    return bool(mesh.comm.allreduce(not np.array_equal(now, earlier)))


def as_it_was(mesh: fd.MeshGeometry, earlier: np.ndarray) -> fd.MeshGeometry:
    """`mesh`, or if it has moved, another on its topology with the `earlier` entries."""
    if not has_moved(mesh, earlier):
        return mesh
    return fd.Mesh(fd.Function(mesh.coordinates.function_space(), val=earlier.copy()))
