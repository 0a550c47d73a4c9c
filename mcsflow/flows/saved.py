"""A saved flow, back in the spaces in which it was computed."""

from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from mcsflow.common.errors import InputError
from mcsflow.common.files import FilePath
from mcsflow.common.parallel import on_root
from mcsflow.common.progress import notice_if_slow
from mcsflow.flows.estimate import error_indicator
from mcsflow.flows.flow import Flow, contents_of
from mcsflow.flows.run import Level, Run
from mcsflow.flows.walls import Averages, shear_of_stress
from mcsflow.meshes.topology import Topology
from mcsflow.methods.interpolation import marker
from mcsflow.methods.spaces import Spaces, filled, frames
from mcsflow.output import cellwise, flowfile, storage


def load_flow(path: FilePath, *, comm: MPI.Comm = fd.COMM_WORLD) -> Flow:
    """The flow that `Flow.save` wrote, on a new mesh shared by the ranks of `comm`. Collective.

    Raises:
        InputError: if the file is missing, damaged, no saved flow, or of a newer format.
    """
    contents = on_root(comm, lambda: flowfile.read(path))
    mesh, fields = storage.new_mesh(contents, comm)
    return _Restorer(Topology(mesh), fields).flow(contents)


def transferred(flow: Flow, topology: Topology) -> Flow:
    """The flow on a mesh with the same cells and tags, however those are numbered. Collective."""
    if flow.mesh is topology.mesh:
        return flow
    contents = contents_of(flow)
    whole = contents if topology.comm.rank == 0 else None
    if (fields := storage.fields_on(topology, whole)) is None:
        raise InputError(
            f"The initial flow is of another mesh, with {flow.report.cells:,} cells, and this one "
            f"has {topology.cell_count:,}: use that flow's mesh and scale, or start afresh."
        )
    return _Restorer(topology, fields).flow(whole)


class _Restorer:
    def __init__(self, topology: Topology, stored: storage.Fields) -> None:
        self.topology, self.stored, self.spaces = topology, stored, Spaces(topology.mesh)

    def function(self, name: str, space: Any) -> fd.Function:
        broken = cellwise.from_cell_values(self.topology.mesh, self.stored(name))
        if broken.function_space() == space:
            return fd.Function(broken, name=name)
        return fd.Function(space, name=name).interpolate(broken)

    def on_facets(self, name: str) -> np.ndarray:
        return self.stored(name)[self.topology.facets.holders]

    def unknowns(self, prefix: str) -> np.ndarray:
        spaces = self.spaces
        u = self.function(prefix + "velocity", spaces.velocity).dat.data_ro.reshape(-1, 3)
        omega = self.function(prefix + "vorticity", spaces.vorticity).dat.data_ro
        return np.column_stack([u, self.facet_velocity(prefix), omega])

    def facet_velocity(self, prefix: str = "") -> np.ndarray:
        tangents = frames(self.topology.points[self.topology.facet_corners])
        return np.einsum("fkd,fd->fk", tangents, self.on_facets(prefix + "facet_velocity"))

    def flow(self, contents: flowfile.Contents | None) -> Flow:
        """`contents` are rank 0's."""
        topology, spaces, mesh = self.topology, self.spaces, self.topology.mesh
        about = contents and (contents.results, contents.history, "wall" in contents.fields)
        results, history, has_walls = topology.comm.bcast(about)
        is_mcs = results.report.method == "mcs"
        stresses = spaces.stress if is_mcs else cellwise.broken_space(mesh, 0, (3, 3))
        with notice_if_slow(topology.comm, "Compiling the kernel of the stress"):
            stress = self.function("stress", stresses)
        fields = {
            "velocity": self.function("velocity", spaces.velocity),
            "pressure": self.function("pressure", spaces.pressure),
            "viscosity": self.function("viscosity", spaces.pressure),
        }
        vorticity = self.function("vorticity", spaces.vorticity)
        if (estimate := results.error_estimate) is None:
            indicator, estimate = error_indicator(
                topology, dissipation=results.dissipation, **fields
            )
        else:
            indicator = self.function("error_indicator", spaces.pressure)
        if has_walls:
            walls, shear = (spaces.on_facets(self.on_facets(n), n) for n in ("wall", "wall_shear"))
            u_hat = filled(spaces.facet_velocity, self.facet_velocity())
        else:
            walls, shear = marker(topology, topology.exterior), shear_of_stress(topology, stress)
            u_hat = None
        run = None
        if (memory := results.run) and u_hat is not None:
            u = fields["velocity"].dat.data_ro.reshape(-1, 3)
            newest = np.column_stack([u, u_hat.dat.data_ro, vorticity.dat.data_ro])
            earlier = [self.unknowns(f"earlier_{i}/") for i in range(1, len(memory.times))]
            levels = tuple(map(Level, memory.times, [newest, *earlier], memory.outlets))
            averages = Averages(memory.averaged_since, self.on_facets("shear_integrals"))
            run = Run(memory.name, levels, memory.rate, averages, (None, history))
        return Flow(
            **fields,
            vorticity=vorticity,
            dissipation=results.dissipation,
            error_indicator=indicator,
            error_estimate=estimate,
            report=results.report,
            wall_shear=shear,
            time=run.levels[0].time if run else 0.0,
            _walls=walls,
            _pieces=results.pieces,
            _interior_tags=results.interior_tags,
            _points=topology.entries,
            _recover_stress=lambda _: stress,
            _facet_velocity=u_hat,
            _run=run,
        )
