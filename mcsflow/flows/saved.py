"""A saved flow, back in the spaces in which it was computed."""

from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import no_annotations

from mcsflow.backend.progress import notice_if_slow
from mcsflow.common.errors import InputError
from mcsflow.common.files import FilePath
from mcsflow.discretisation.interpolation import marker
from mcsflow.discretisation.orders import ORDERS
from mcsflow.discretisation.spaces import filled
from mcsflow.flows.averages import Averages
from mcsflow.flows.estimate import error_indicator
from mcsflow.flows.flow import Flow, contents_of, mesh_as_solved
from mcsflow.flows.run import Run
from mcsflow.flows.walls import shear_of_stress
from mcsflow.meshes import cellwise
from mcsflow.meshes.topology import Topology
from mcsflow.output import flowfile, storage
from mcsflow.physics.time_step import TimeLevel


@no_annotations
def load_flow(path: FilePath, *, comm: MPI.Comm = fd.COMM_WORLD) -> Flow:
    """The flow that `Flow.save` wrote, on a new mesh shared by the ranks of `comm`. Collective.

    Raises:
        InputError: if the file is missing, damaged, no saved flow, or of a newer format.
    """
    with flowfile.Reader(comm, path) as file:
        mesh, fields = storage.new_mesh(file)
        return _Restorer(Topology(mesh), file.header, fields).flow()


def transferred(flow: Flow, topology: Topology) -> Flow:
    """The flow on a mesh with the same cells and tags, however those are numbered. Collective."""
    if flow.mesh is topology.mesh:
        return flow
    header, arrays = contents_of(flow)
    if (fields := storage.fields_on(topology.mesh, mesh_as_solved(flow), arrays)) is None:
        raise InputError(
            f"The initial flow is of another mesh, with {flow.report.cells:,} cells, and this one "
            f"has {topology.cell_count:,}: use that flow's mesh and scale, or start afresh."
        )
    return _Restorer(topology, header, fields).flow()


class _Restorer:
    def __init__(
        self, topology: Topology, header: flowfile.Header, fields: flowfile.Arrays
    ) -> None:
        self.results = header.results
        self.history = header.history
        self.fields = fields
        self.dofs = ORDERS[self.results.report.order](topology)
        self.topology = topology
        self.spaces = self.dofs.spaces

    def stored(self, name: str) -> np.ndarray:
        return self.fields[f"fields/{name}"]()

    def function(self, name: str, space: Any) -> fd.Function:
        broken = cellwise.from_cell_values(self.topology.mesh, self.stored(name))
        if broken.function_space() == space:
            return fd.Function(broken, name=name)
        if self.topology.is_curved:
            broken = cellwise.piola_mapped(broken)
        return fd.Function(space, name=name).interpolate(broken)

    def on_facets(self, name: str) -> np.ndarray:
        return self.stored(name)[self.topology.facets.holders]

    def unknowns(self, prefix: str) -> np.ndarray:
        """The facets' unknowns of a time level. Only those of order 1 include the vorticity."""
        spaces = self.spaces
        u = self.function(prefix + "velocity", spaces.velocity)
        u_hat = self.dofs.in_frames(self.on_facets(prefix + "facet_velocity"))
        omega = [
            self.function(prefix + "vorticity", spaces.vorticity) for _ in self.dofs.fields[2:]
        ]
        return self.dofs.join(u.dat.data_ro, u_hat, *(part.dat.data_ro for part in omega))

    def scalars(self, prefix: str) -> dict[str, np.ndarray]:
        """The scalars' values at a time level."""
        names = self.results.scalars
        return {name: self.stored(f"{prefix}scalar_{k}") for k, name in enumerate(names)}

    def averages(self, since: float, time: float, velocity: np.ndarray) -> Averages:
        """A file has the mean velocity once the averages have begun, unless it is too old."""
        integral = np.zeros_like(velocity) if time <= since else None
        if "fields/mean_velocity" in self.fields:
            mean = self.function("mean_velocity", self.spaces.velocity)
            integral = (time - since) * mean.dat.data_ro
        return Averages(since, self.on_facets("shear_integrals"), integral, velocity.copy())

    def flow(self) -> Flow:
        topology = self.topology
        spaces = self.spaces
        mesh = self.topology.mesh
        results = self.results
        dofs = self.dofs
        is_mcs = results.report.method == "mcs"
        stresses = spaces.stress if is_mcs else cellwise.broken_space(mesh, dofs.order - 1, (3, 3))
        with notice_if_slow(topology.comm, "Running the kernel of the stress"):
            stress = self.function("stress", stresses)
        fields = {
            "velocity": self.function("velocity", spaces.velocity),
            "pressure": self.function("pressure", spaces.pressure),
            "viscosity": self.function("viscosity", spaces.pressure),
            "vorticity": self.function("vorticity", spaces.vorticity),
        }
        if (estimate := results.error_estimate) is None:
            indicator, estimate = error_indicator(dofs, dissipation=results.dissipation, **fields)
        else:
            indicator = self.function("error_indicator", spaces.constants)
        if "fields/wall" in self.fields:
            walls, shear = (spaces.on_facets(self.on_facets(n), n) for n in ("wall", "wall_shear"))
            hats = dofs.in_frames(self.on_facets("facet_velocity"))
            u_hat = filled(spaces.facet_velocity, hats.reshape(-1, 2))
        else:
            walls = marker(topology, topology.exterior)
            shear = shear_of_stress(topology, stress)
            u_hat = None
        scalars = self.scalars("")
        run = None
        if (memory := results.run) and u_hat is not None:
            velocity, vorticity = (fields[name].dat.data_ro for name in ("velocity", "vorticity"))
            newest = dofs.join(velocity, hats, vorticity)
            earlier = [f"earlier_{i}/" for i in range(1, len(memory.times))]
            unknowns = [newest, *map(self.unknowns, earlier)]
            values = [scalars, *map(self.scalars, earlier)]
            levels = tuple(map(TimeLevel, memory.times, unknowns, memory.outlets, values))
            averages = self.averages(memory.averaged_since, memory.times[0], velocity)
            run = Run(
                memory.name, levels, memory.rate, averages, (None, self.history), memory.capacitors
            )
        return Flow(
            **fields,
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
            scalars={n: cellwise.from_cell_values(mesh, own, n) for n, own in scalars.items()},
        )
