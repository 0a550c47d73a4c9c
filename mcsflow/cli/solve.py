"""`mcsflow solve`."""

from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from mcsflow.cli import values
from mcsflow.cli.inputs import check_not_input, chosen_mesh
from mcsflow.common.errors import InputError
from mcsflow.common.files import writable
from mcsflow.common.parallel import on_root
from mcsflow.common.progress import log
from mcsflow.flows.flow import Flow
from mcsflow.meshes.labels import names_of
from mcsflow.output import figures, flowfile, paraview
from mcsflow.problems.conditions import (
    Condition,
    Inflow,
    NoSlip,
    Pressure,
    Slip,
    Traction,
    Velocity,
)
from mcsflow.problems.problem import StokesProblem
from mcsflow.solvers.solver import solve

_CONDITIONS: dict[str, Callable[..., Condition]] = {
    "no_slip": NoSlip,
    "slip": Slip,
    "inflow": Inflow,
    "velocity": Velocity,
    "pressure": Pressure,
    "traction": Traction,
}
_WRITERS: dict[str, Callable[[Flow, Path], object]] = {
    **dict.fromkeys(paraview.ENDINGS, Flow.write),
    **dict.fromkeys(flowfile.ENDINGS, Flow.save),
    **dict.fromkeys(figures.ENDINGS, lambda flow, path: flow.plot(path=path)),
}


def run(arguments: Namespace, comm: MPI.Comm) -> None:
    outputs = comm.bcast(
        on_root(comm, lambda: [_checked(path, arguments) for path in arguments.output])
    )
    log.info("reading %s", arguments.mesh)
    mesh = chosen_mesh(arguments, comm)
    names = names_of(mesh)
    arguments.slip = [_slip(text, names.boundaries) for text, _ in arguments.slip]
    conditions = [
        (text, kind() if value is None else kind(value))
        for option, kind in _CONDITIONS.items()
        for text, value in getattr(arguments, option)
    ]
    problem = StokesProblem(
        mesh,
        _by_volume(arguments.viscosity or [(None, 1.0)], names.volumes, "viscosity"),
        arguments.force,
        _keyed(conditions, names.boundaries, "Boundary", "condition"),
        drag=arguments.drag and _by_volume(arguments.drag, names.volumes, "drag"),
    )
    options = {name: getattr(arguments, name) for name in ("method", "solver", "rtol", "alpha")}
    given = {name: value for name, value in options.items() if value is not None}
    given["stabilise"] = {"auto": "auto", "on": True, "off": False}[arguments.stabilise]
    flow = solve(problem, solver_parameters=arguments.solver_parameters, **given)
    try:
        _write(flow, outputs)
    finally:
        if comm.rank == 0:
            print(flow, flush=True)


def _checked(path: str, arguments: Namespace) -> Path:
    """An output's path, if it can be written and holds no part of the mesh."""
    target = writable(path, _WRITERS)
    check_not_input(target, arguments)
    if target.suffix.lower() in paraview.ENDINGS:
        check_not_input(writable(paraview.data_file(target)), arguments)
    return target


def _write(flow: Flow, outputs: list[Path]) -> None:
    """Write every output that can be written, before reporting those that cannot."""
    failures = []
    for path in outputs:
        log.info("writing %s", path)
        try:
            _WRITERS[path.suffix.lower()](flow, path)
        except InputError as error:
            failures.append(str(error))
    if failures:
        raise InputError(" ".join(failures))


def _slip(text: str, names: dict[str, int]) -> tuple[str, float | None]:
    """B or B=LENGTH. Only the mesh can tell whether an equals sign is part of a name."""
    if "=" not in text or text in names or text.split(",")[-1].strip() in names:
        return text, None
    try:
        return values.assignment(values.number, "wall=0.1")(text)
    except ArgumentTypeError as error:
        raise InputError(f"--slip {text}: {error}.") from error


def _by_volume(given: list[tuple[Any, float]], names: dict[str, int], what: str) -> Any:
    if all(key is not None for key, _ in given):
        return _keyed(given, names, "Volume", what)
    if len(given) > 1:
        raise InputError(f"--{what} takes one number, or VOLUME=NUMBER for each volume.")
    return given[0][1]


def _keyed(
    pairs: Iterable[tuple[str, Any]], names: dict[str, int], kind: str, need: str
) -> dict[tuple[str, ...], Any]:
    """The dict that StokesProblem takes. Commas join keys, unless they are part of a name."""
    found = {}
    for text, value in pairs:
        key = (text,) if text in names else tuple(part.strip() for part in text.split(","))
        if key in found:
            raise InputError(f"{kind} {text!r} has more than one {need}: give it only one.")
        found[key] = value
    return found
