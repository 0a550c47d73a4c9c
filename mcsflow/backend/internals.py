"""Every use of a Firedrake name that is not promised to stay. Its test guards it."""

import math
import pydoc
from collections.abc import Callable, Iterator
from typing import Any

import firedrake as fd
import numpy as np

from mcsflow.backend.installation import warn_if_untested

warn_if_untested()  # before the imports that another release may break

# ruff: noqa: E402
from firedrake.assemble import get_assembler
from firedrake.dmhooks import get_function_space
from firedrake.mg.utils import get_level
from firedrake.preconditioners.base import PCSNESBase
from firedrake.slate.slac import compile_expression
from petsc4py import PETSc
from pyop2 import op2
from tsfc.ufl_utils import extract_firedrake_constants

FACETS = slice(10, 14)
CELL = 14
"""Columns of `closures` for a tetrahedron. Its 4 vertices and 6 edges come before them."""


def plex_of(mesh: fd.MeshGeometry) -> PETSc.DMPlex:
    return mesh.topology_dm


def closures(mesh: fd.MeshGeometry) -> np.ndarray:
    """The DMPlex points of each owned cell: its vertices first, and the cell itself last."""
    return mesh.cell_closure[: mesh.cell_set.size]


def numbering(space: Any) -> tuple[int, np.ndarray]:
    """How many of a space's nodes the rank owns, and the global numbers of all that it holds."""
    return space.node_set.size, space.dof_dset.lgmap.block_indices


def owned_facets(mesh: fd.MeshGeometry, interior: bool) -> tuple[np.ndarray, ...]:
    """The rank's exterior or interior facets: their DMPlex points, a cell, and their side in it."""
    facets = mesh.interior_facets if interior else mesh.exterior_facets
    owned = facets.set.size
    sides = facets.local_facet_dat.data_ro.reshape(owned, facets.facet_cell.shape[1])[:, 0]
    return facets.facets[:owned], facets.facet_cell[:owned, 0], sides


def refinements(mesh: fd.MeshGeometry) -> list[tuple[Any, Any, np.ndarray, np.ndarray]]:
    """The steps from a hierarchy's coarsest mesh up to `mesh`, if each is known to halve edges.

    A step has the coarse and the fine mesh, each fine cell's parent, and for each DMPlex point
    of the fine mesh the coarse point that it stems from.
    """
    hierarchy, level = get_level(mesh)
    if hierarchy is None or hierarchy.refinements_per_level != 1:
        return []
    parents = hierarchy.fine_to_coarse_cells
    origins = hierarchy.fine_to_coarse_points
    fine = range(1, int(level) + 1)
    if any(origins.get(i) is None for i in fine):
        return []
    return [(hierarchy[i - 1], hierarchy[i], parents[i][:, 0], origins[i]) for i in fine]


def space_of(pc: PETSc.PC) -> Any:
    """The function space of a preconditioner in one of Firedrake's solvers, or else None."""
    dm = pc.getDM()
    return get_function_space(dm) if dm and dm.getAttr("__fs_info__") else None


def is_firedrakes_pc(path: str) -> bool:
    """Whether the Python preconditioner of this name expects to be in a solver of Firedrake's."""
    found = pydoc.locate(path)
    return isinstance(found, type) and issubclass(found, PCSNESBase)


def ingredients(form: Any) -> Iterator[str | np.ndarray]:
    """What a UFL form or Slate tensor is made of: its signature, and its data's present values."""
    is_slate = isinstance(form, fd.slate.TensorBase)
    yield form.expression_hash if is_slate else form.signature()
    constants = form.constants() if is_slate else extract_firedrake_constants(form)
    for data in (*form.coefficients(), *constants):
        yield from (part.data_ro for part in data.dat)


def assembler_of(form: Any) -> Callable[[], Any]:
    """`assemble` for the data that a form has at each call, without its symbolic work again."""
    return get_assembler(form).assemble


def allow_empty_ranks(mesh: fd.MeshGeometry) -> None:
    """Give a rank without cells the facet table for Slate, which Firedrake fails to make."""
    if mesh.cell_set.total_size == 0:
        mesh.topology.cell_to_facets = op2.Dat(op2.DataSet(mesh.cell_set, (4, 2)), dtype=np.int8)


def _without_vec(data: op2.Dat) -> op2.Dat:
    """To count changes, PyOP2 would make a Vec as large, with 32-bit indices, and keep it."""
    data._petsc_counter = False
    return data


def cell_table(mesh: fd.MeshGeometry, values: np.ndarray) -> fd.Function:
    """A coefficient with a large array on each owned cell. It is for forms alone."""
    function = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0, shape=values.shape[1:]))
    _without_vec(function.dat).data_wo[:] = values
    return function


def slate_cell_matrices(tensor: fd.slate.TensorBase, mesh: fd.MeshGeometry) -> np.ndarray:
    """The matrix or the vector of a Slate expression on each of the rank's own cells.

    `assemble` has no way to give these, and is many times slower on a mixed space.
    """
    allow_empty_ranks(mesh)
    ((_, info),) = compile_expression(tensor)
    shape = tuple(int(n) for n in tensor.shape)
    matrices = _without_vec(op2.Dat(mesh.cell_set ** math.prod(shape)))
    needs = info.active_domain_numbers
    given = tensor.coefficients()
    functions = [mesh.coordinates] if needs.coordinates else []
    functions += [mesh.cell_sizes] if needs.cell_sizes else []
    functions += [given[i].subfunctions[j] for i, parts in info.coefficient_numbers for j in parts]
    op2.par_loop(
        info.kernel,
        mesh.cell_set,
        matrices(op2.INC),
        *(f.dat(op2.READ, f.cell_node_map()) for f in functions),
        *(tensor.constants()[i].dat(op2.READ) for i in info.constant_numbers),
        *([mesh.cell_to_facets(op2.READ)] if info.needs_cell_facets else []),
    )
    return matrices.data_ro.reshape(-1, *shape)
