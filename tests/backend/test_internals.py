"""What mcsflow assumes of Firedrake beyond its promises. A new release may break these first."""

import re
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from samples import distorted_cube, loose_cells

from mcsflow.backend.internals import cell_table, slate_cell_matrices
from mcsflow.discretisation.spaces import Spaces
from mcsflow.meshes.topology import Topology

INTERNALS = re.compile(
    r"\b(cell_closure|topology_dm|node_set|cell_set|dof_dset|pyop2|(in|ex)terior_facets)\b"
    r"|firedrake\.(mg|slate|dmhooks|cython)\b"
)


def test_only_the_backend_uses_firedrakes_internals():
    root = Path(__file__).parents[2]
    files = [*root.glob("mcsflow/**/*.py"), *root.glob("preconditioners/*.py")]
    users = {str(f.relative_to(root)) for f in files if INTERNALS.search(f.read_text())}
    assert users == {"mcsflow/backend/internals.py", "mcsflow/backend/compiled.py"}


def test_slate_cell_matrices_are_those_that_assemble_sums():
    mesh = loose_cells([(0, 0, 0), (2, 0, 0), (0, 1, 0), (1, 1, 3)])
    space = fd.FunctionSpace(mesh, "DG", 1)
    weight = fd.Function(space).interpolate(fd.SpatialCoordinate(mesh)[0])
    tensor = fd.Tensor(
        fd.Constant(3) * weight * fd.TrialFunction(space) * fd.TestFunction(space) * fd.ds
    )
    expected = fd.assemble(tensor).petscmat.getValues(*[space.cell_node_map().values[0]] * 2)
    assert slate_cell_matrices(tensor, mesh)[0] == pytest.approx(expected)


def test_a_cell_table_makes_no_vector_whose_indices_could_overflow():
    mesh = fd.UnitCubeMesh(1, 1, 1)
    table = cell_table(mesh, np.arange(36.0).reshape(6, 2, 3))
    assert fd.assemble(table[1, 2] * fd.dx) == pytest.approx(20)
    assert "layout_vec" not in vars(table.dat.dataset)


@pytest.mark.parallel([1, 2])
def test_all_facet_spaces_number_their_facets_alike():
    mesh = distorted_cube()
    spaces, facets = Spaces(mesh), Topology(mesh).facets.of_cells
    assert np.array_equal(spaces.vorticity.cell_node_map().values, facets)
    assert np.array_equal(spaces.facet_velocity.cell_node_map().values, facets)
    threes = (3 * facets[:, :, None] + np.arange(3)).reshape(-1, 12)
    assert np.array_equal(spaces.velocity.cell_node_map().values, threes)
    assert np.array_equal(spaces.pressure.cell_node_map().values.ravel(), np.arange(len(facets)))
