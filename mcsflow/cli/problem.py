"""The problem that the arguments of `mcsflow solve` state."""

from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI

from mcsflow.cli import values
from mcsflow.cli.scalar_arguments import ScalarArguments
from mcsflow.cli.solve_arguments import table_options, value_for
from mcsflow.common.errors import InputError
from mcsflow.common.parallel import on_root
from mcsflow.meshes.labels import names_of
from mcsflow.problems import conditions
from mcsflow.problems.problem import NavierStokesProblem, StokesProblem
from mcsflow.problems.rheology import CarreauYasuda, PowerLaw
from mcsflow.problems.scalars import Flux, Scalar, ScalarCondition, Transfer, Value
from mcsflow.problems.tables import load_table

_CONDITIONS: dict[str, Callable[..., conditions.Condition]] = {
    "no_slip": conditions.NoSlip,
    "slip": conditions.Slip,
    "inflow": lambda inflow: inflow,
    "velocity": conditions.Velocity,
    "pressure": conditions.Pressure,
    "traction": conditions.Traction,
    "resistance": lambda numbers: conditions.Resistance(*numbers),
    "windkessel": lambda numbers: conditions.Windkessel(*numbers),
}
_SCALAR_CONDITIONS: dict[str, Callable[..., ScalarCondition]] = {
    "value": Value,
    "flux": Flux,
    "transfer": lambda numbers: Transfer(*numbers),
}


def stated_problem(arguments: Namespace, comm: MPI.Comm) -> Callable[[Any], StokesProblem]:
    """Read the tables, and return the function that makes the problem on a mesh."""
    inflow = [(text, _inflow(text, rate, arguments, comm)) for text, rate in arguments.inflow]
    return partial(_problem, arguments, inflow)


def _problem(
    arguments: Namespace, inflow: list[tuple[str, conditions.Inflow]], mesh: Any
) -> StokesProblem:
    viscosity = [
        *(arguments.viscosity or []),
        *((volume, PowerLaw(*numbers)) for volume, numbers in arguments.power_law),
        *((volume, CarreauYasuda(*numbers)) for volume, numbers in arguments.carreau_yasuda),
    ]
    names = names_of(mesh)
    slip = [_slip(text, names.boundaries) for text, _ in arguments.slip]
    given: dict[str, Any] = vars(arguments) | {"inflow": inflow, "slip": slip}
    boundaries = [
        (text, _with_backflow(kind() if value is None else kind(value), arguments.backflow))
        for option, kind in _CONDITIONS.items()
        for text, value in given[option]
    ]
    keyed = _keyed(boundaries, names.boundaries, "Boundary", "condition")
    scalars = [_scalar(mesh, scalar, keyed) for scalar in arguments.scalars]
    convects = arguments.density is not None and not arguments.no_convection
    return (NavierStokesProblem if convects else StokesProblem)(
        mesh,
        _by_volume(viscosity or [(None, 1.0)], names.volumes, "viscosity"),
        _force(arguments, scalars),
        keyed,
        drag=_by_volume(arguments.drag, names.volumes, "drag") if arguments.drag else None,
        density=arguments.density or 1.0,
        scalars=scalars,
    )


def _scalar(mesh: Any, given: ScalarArguments, of_flow: dict[tuple[str, ...], Any]) -> Scalar:
    """The age has the source 1, and is 0 in fluid that enters, unless its options say otherwise."""
    options = given.options
    pairs = [
        (text, kind(value))
        for option, kind in _SCALAR_CONDITIONS.items()
        for text, value in options.get(option, ())
    ]
    boundaries = _keyed(
        pairs, names_of(mesh).boundaries, "Boundary", f"condition for {given.name!r}"
    )
    if given.is_age and not boundaries:
        walls = conditions.NoSlip | conditions.Slip
        boundaries = {key: Transfer(0, 0) for key, c in of_flow.items() if not isinstance(c, walls)}
    source = options.get("source", 1.0 if given.is_age else 0.0)
    initial = options.get("initial", 0.0)
    bounds = options.get("bounds")
    return Scalar(mesh, given.name, given.diffusivity, source, initial, boundaries, bounds=bounds)


def _force(arguments: Namespace, scalars: list[Scalar]) -> Any:
    """The given force, and each scalar's buoyancy."""
    forces = [] if arguments.force is None else [fd.Constant(arguments.force)]
    for given, scalar in zip(arguments.scalars, scalars, strict=True):
        if numbers := given.options.get("buoyancy"):
            reference = fd.Constant(numbers[3] if numbers[3:] else 0)
            forces.append(fd.Constant(numbers[:3]) * (scalar.field - reference))
    return sum(forces[1:], forces[0]) if forces else None


def _with_backflow(condition: conditions.Condition, backflow: float | None) -> conditions.Condition:
    if isinstance(condition, conditions.Opening):
        return replace(condition, backflow=backflow)  # type: ignore[type-var]
    return condition


def _inflow(
    boundary: str, rate: float | Path, arguments: Namespace, comm: MPI.Comm
) -> conditions.Inflow:
    """Return an inflow with its profile, and its number or the table that rank 0 reads."""
    profile = value_for(boundary, arguments.profile) or "developed"
    if not isinstance(rate, Path):
        return conditions.Inflow(rate, profile)
    options = table_options(arguments, boundary)
    table = comm.bcast(on_root(comm, lambda: load_table(rate, **options)))
    return conditions.Inflow(table, profile)


def _slip(text: str, names: dict[str, int]) -> tuple[str, float | None]:
    """Read B or B=LENGTH. Only the mesh can tell whether an equals sign is part of a name."""
    if "=" not in text or text in names or text.split(",")[-1].strip() in names:
        return text, None
    try:
        return values.assignment(values.number, "wall=0.1")(text)
    except ArgumentTypeError as error:
        raise InputError(f"--slip {text}: {error}.") from error


def _by_volume(given: list[tuple[Any, Any]], names: dict[str, int], what: str) -> Any:
    if all(key is not None for key, _ in given):
        return _keyed(given, names, "Volume", what)
    if len(given) > 1:
        laws = " A law takes the place of that number." if what == "viscosity" else ""
        raise InputError(f"--{what} takes one number, or VOLUME=NUMBER for each volume.{laws}")
    return given[0][1]


def _keyed(
    pairs: Iterable[tuple[str, Any]], names: dict[str, int], kind: str, need: str
) -> dict[tuple[str, ...], Any]:
    """Make the dict that StokesProblem takes. Commas join keys, unless they are part of a name."""
    found = {}
    for text, value in pairs:
        key = (text,) if text in names else tuple(part.strip() for part in text.split(","))
        if key in found:
            raise InputError(f"{kind} {text!r} has more than one {need}: give it only one.")
        found[key] = value
    return found
