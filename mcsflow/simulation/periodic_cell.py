"""The permeability of a medium that repeats one cell."""

import itertools
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.common.parallel import largest, smallest
from mcsflow.meshes.periodic import TOLERANCE
from mcsflow.meshes.topology import Topology
from mcsflow.problems.conditions import NoSlip
from mcsflow.problems.problem import StokesProblem
from mcsflow.problems.wellposed import check_mesh_kind
from mcsflow.simulation.solver import FlowSolver


def permeability(
    mesh: fd.MeshGeometry,
    method: str = "mcs",
    *,
    order: int = 1,
    solver: str = "multigrid",
    rtol: float = 1e-8,
    stabilise: bool | str = "auto",
    solver_parameters: Mapping[str, Any] | None = None,
) -> np.ndarray:
    """The 3 × 3 tensor K of Darcy's law, U = −K ∇p / viscosity. Collective.

    `mesh` is the pore space of one periodic cell, and all its boundary is a wall at rest. U is the
    mean velocity over the whole cell, solid included. In a direction without a period, the cell
    is as wide as the mesh. The other arguments are those of `solve`.
    """
    check_mesh_kind(mesh)
    topology = Topology(mesh)
    volume = _cell_volume(topology)
    if not topology.boundaries:
        raise InputError("The cell has no walls, so nothing resists the flow: cut the solid out.")
    force = fd.Constant([0.0, 0.0, 0.0])
    problem = StokesProblem(mesh, 1.0, force, {tuple(topology.boundaries): NoSlip()})
    stokes = FlowSolver(
        problem,
        method,
        order=order,
        solver=solver,
        rtol=rtol,
        stabilise=stabilise,
        solver_parameters=solver_parameters,
    )
    columns = []
    for direction in np.eye(3):
        force.assign(direction)
        velocity = stokes.solve().velocity
        columns.append([fd.assemble(velocity[i] * fd.dx) for i in range(3)])
    return np.transpose(columns) / volume


def _cell_volume(topology: Topology) -> float:
    """The volume that the periods span, with the mesh's extent across them if they are few."""
    shifts = _shifts(topology)
    if len(shifts) == 0:
        raise InputError(
            "The mesh is not periodic: identify its opposite sides in Gmsh or Netgen, and load it "
            "with periodic=True."
        )
    least = TOLERANCE * topology.diameter
    rank = int(np.linalg.matrix_rank(shifts, 10 * least))
    spans = np.linalg.svd(list(itertools.combinations(shifts, rank)), compute_uv=False)
    volume = spans[spans[:, -1] > 10 * least].prod(axis=1).min()
    # Of the directions across the periods, those are taken that lie closest to the axes.
    along = np.linalg.svd(shifts)[2][:rank]
    across = np.eye(3) - along.T @ along
    for _ in range(3 - rank):
        axis = across[np.argmax(across.diagonal().round(6))]
        axis = axis / np.linalg.norm(axis)
        across = across - np.outer(axis, axis)
        heights = topology.points @ axis
        volume *= largest(topology.comm, heights) - smallest(topology.comm, heights)
    return float(volume)


def _shifts(topology: Topology) -> np.ndarray:
    """The distinct steps from one position of a vertex to another."""
    seams = topology.points[topology.corners] - topology.vertex_points[topology.vertices.of_cells]
    unit = TOLERANCE * topology.diameter

    def distinct(steps: np.ndarray) -> np.ndarray:
        return steps[np.unique(np.rint(steps / unit), axis=0, return_index=True)[1]]

    own = distinct(seams[np.linalg.norm(seams, axis=2) > unit])
    return distinct(np.concatenate(topology.comm.allgather(own)))
