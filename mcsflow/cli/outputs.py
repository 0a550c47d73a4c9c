"""The files that `mcsflow solve` writes."""

import os
from argparse import Namespace
from collections.abc import Callable, Collection
from pathlib import Path

from firedrake import MeshGeometry
from mpi4py import MPI

from mcsflow.adaptivity.gathering import gathered
from mcsflow.backend.progress import log
from mcsflow.cli.inputs import check_not_input
from mcsflow.cli.solve_arguments import CHECKPOINT_EVERY, MESH_ENDINGS
from mcsflow.common.errors import InputError
from mcsflow.common.files import writable
from mcsflow.common.interrupts import Interrupts
from mcsflow.common.parallel import on_root
from mcsflow.flows.flow import Flow, has_averages
from mcsflow.meshes.formats.gmsh_writer import write_gmsh
from mcsflow.meshes.labels import CELL_LABEL, all_tags
from mcsflow.meshes.topology import Topology
from mcsflow.output import figures, flowfile, history, paraview

Writer = Callable[[Flow, Path], object]


def _plot_wall(flow: Flow, path: Path) -> None:
    flow.plot("mean_wall_shear" if has_averages(flow) else "wall_shear", path=path)


class Outputs:
    """The output files, all checked at once to be writable and no part of the input. Collective.

    Attributes:
        series: the ParaView files, which are also written as a run goes on.
        records: the checkpoint and the tables of totals, which are also written when a run stops.
        saved: the files for `load_flow`.
        meshes: the files of the adapted mesh.
        pictures: the plots.

    Each is a list of pairs of a writer and its path, and all are written at the end.
    """

    def __init__(self, arguments: Namespace, comm: MPI.Comm) -> None:
        self.arguments = arguments
        self.comm = comm
        self.has_wall = arguments.wall or arguments.dt is not None
        endings: tuple[str, ...]
        endings = (*paraview.ENDINGS, *flowfile.ENDINGS, *figures.ENDINGS, *history.ENDINGS)
        endings += MESH_ENDINGS if arguments.adapt else ()
        paths = self._checked(endings, *arguments.output)

        def of(endings: Collection[str], writer: Writer) -> list[tuple[Writer, Path]]:
            return [(writer, path) for path in paths if path.suffix.lower() in endings]

        self.series = of(paraview.ENDINGS, lambda flow, path: flow.write(path, wall=self.has_wall))
        self.records = of(history.ENDINGS, lambda flow, path: flow.history.write(path))
        self.records += [
            (Flow.save, p) for p in self._checked(flowfile.ENDINGS, arguments.checkpoint)
        ]
        self.saved = of(flowfile.ENDINGS, Flow.save)
        self.meshes = of(MESH_ENDINGS, self._write_mesh)
        self.pictures = of(figures.ENDINGS, lambda flow, path: flow.plot(path=path))
        for path in self._checked(figures.ENDINGS, arguments.plot_history):
            self.pictures.append((lambda flow, path: flow.history.plot(path), path))
        for path in self._checked(figures.ENDINGS, arguments.plot_wall):
            self.pictures.append((_plot_wall, path))
        if arguments.wall and not self.series:
            raise InputError("--wall adds to a ParaView file: give one with -o NAME.pvd.")
        on_root(comm, self._keep_checkpoint)

    def _checked(self, endings: Collection[str], *paths: str | None) -> list[Path]:
        def check(path: str) -> Path:
            target = writable(path, endings)
            is_pvd = target.suffix.lower() in paraview.ENDINGS
            files = paraview.first_files(target, self.has_wall) if is_pvd else [target]
            check_not_input([writable(file) for file in files], self.arguments)
            for kind in (flowfile, history):
                if target.suffix.lower() in kind.ENDINGS:
                    kind.checked_target(target)
            return target

        return self.comm.bcast(
            on_root(self.comm, lambda: [check(p) for p in paths if p is not None])
        )

    def check_mesh(self, mesh: MeshGeometry) -> None:
        """Refuse a mesh whose tags its file could not hold."""
        if self.meshes and 0 in all_tags(mesh, CELL_LABEL):
            raise InputError(
                f"The mesh has the volume 0, which {self.meshes[0][1]} cannot hold: number the "
                "volumes from 1, or give -o NAME.h5, which has the mesh too."
            )

    def _write_mesh(self, flow: Flow, path: Path) -> None:
        data = gathered(Topology(flow.mesh))
        on_root(self.comm, lambda: write_gmsh(path, data, self.arguments.scale))

    def _keep_checkpoint(self) -> None:
        """Refuse to replace the checkpoint of an earlier run unless --resume is given."""
        checkpoint = self.arguments.checkpoint
        resume = self.arguments.resume
        if checkpoint and not resume and os.path.exists(os.path.expanduser(checkpoint)):
            raise InputError(
                f"The checkpoint {checkpoint} exists: go on with --resume {checkpoint}, or remove "
                "it to start afresh."
            )

    def due_after(self, step: int) -> list[tuple[Writer, Path]]:
        """List the outputs that are to be written after the time step with this number."""
        due = []
        if step % (self.arguments.write_every or 1) == 0:
            due += self.series
        if step % (self.arguments.checkpoint_every or CHECKPOINT_EVERY) == 0:
            due += self.records
        return due

    def write(self, flow: Flow, outputs: list[tuple[Writer, Path]], quietly: bool = False) -> None:
        """Write every output that can be written, and then report those that cannot."""
        failures = []
        with Interrupts(self.comm) as interrupts:
            for writer, path in outputs:
                if not quietly:
                    log.info("writing %s", path)
                try:
                    writer(flow, path)
                except InputError as error:
                    failures.append(str(error))
            interrupts.check()
        if failures:
            raise InputError(" ".join(failures))
