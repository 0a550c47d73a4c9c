"""A saved flow, back in the spaces in which it was computed."""

from typing import Any

import firedrake as fd
from mpi4py import MPI

from mcsflow.common.files import FilePath
from mcsflow.common.progress import notice_if_slow
from mcsflow.flows.estimate import error_indicator
from mcsflow.flows.flow import Flow
from mcsflow.meshes.topology import Topology
from mcsflow.methods.spaces import Spaces
from mcsflow.output import cellwise, storage


def load_flow(path: FilePath, *, comm: MPI.Comm = fd.COMM_WORLD) -> Flow:
    """The flow that `Flow.save` wrote, on a new mesh shared by the ranks of `comm`. Collective.

    Raises:
        InputError: if the file is missing, damaged, no saved flow, or of a newer format.
    """
    mesh, stored, results = storage.load(path, comm)
    spaces = Spaces(mesh)

    def restored(name: str, space: Any) -> fd.Function:
        broken = stored(name)
        if broken.function_space() == space:
            return fd.Function(broken, name=name)
        return fd.Function(space, name=name).interpolate(broken)

    is_mcs = results.report.method == "mcs"
    stresses = spaces.stress if is_mcs else cellwise.broken_space(mesh, 0, (3, 3))
    with notice_if_slow(comm, "Compiling the kernel of the stress"):
        stress = restored("stress", stresses)
    fields = {
        "velocity": restored("velocity", spaces.velocity),
        "pressure": restored("pressure", spaces.pressure),
        "viscosity": restored("viscosity", spaces.pressure),
    }
    if (estimate := results.error_estimate) is None:
        indicator, estimate = error_indicator(
            Topology(mesh), dissipation=results.dissipation, **fields
        )
    else:
        indicator = restored("error_indicator", spaces.pressure)
    return Flow(
        **fields,
        vorticity=restored("vorticity", spaces.vorticity),
        dissipation=results.dissipation,
        error_indicator=indicator,
        error_estimate=estimate,
        report=results.report,
        _pieces=results.pieces,
        _interior_tags=results.interior_tags,
        _points=mesh.coordinates.dat.data_ro_with_halos.copy(),
        _recover_stress=lambda _: stress,
    )
