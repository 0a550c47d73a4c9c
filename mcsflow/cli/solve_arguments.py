"""The arguments of `mcsflow solve`, group by group. Only the standard library is needed here."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from mcsflow.cli import values

CHECKPOINT_EVERY = 20  # time steps; it bounds what a killed run loses, and costs it little
MESH_ENDINGS = (".msh",)

_CONDITIONS = (
    ("--no-slip", "B", values.bare, "a wall at rest"),
    (
        "--slip",
        "B[=LENGTH]",
        values.bare,
        "a plane of symmetry, or a wall with this slip length (default: no friction)",
    ),
    (
        "--inflow",
        "B=RATE|FILE",
        values.assignment(values.rate, "inlet=0.2"),
        "volume per time that enters an inlet; or a table of times and rates",
    ),
    ("--velocity", "B=X,Y,Z", values.assignment(values.vector, "lid=1,0,0"), "a given velocity"),
    (
        "--pressure",
        "B=P",
        values.assignment(values.number, "outlet=0"),
        "an opening at this pressure, crossed at right angles",
    ),
    ("--traction", "B[=X,Y,Z]", values.traction, "force per area on the fluid (default: none)"),
    (
        "--resistance",
        "B=R[,P]",
        values.assignment(values.numbers(1, 2, "100"), "outlet=100"),
        "an outlet at the pressure P + R * flux",
    ),
    (
        "--windkessel",
        "B=RP,C,RD[,P[,START]]",
        values.assignment(values.numbers(3, 5, "121,1.5e-4,1212"), "outlet=121,1.5e-4,1212"),
        "an outlet with proximal resistance, capacitance, distal resistance and far pressure, and "
        "the capacitor's first pressure",
    ),
)
_LAWS = (
    (
        "--power-law",
        "K,N",
        values.numbers(2, 2, "0.02,0.7"),
        "the viscosity K * shear_rate^(N - 1)",
    ),
    (
        "--carreau-yasuda",
        "REST,INF,TIME,N[,A]",
        values.numbers(4, 5, "0.056,0.00345,3.313,0.3568"),
        "the viscosity INF + (REST - INF) * (1 + (TIME * shear_rate)^A)^((N - 1) / A); A is 2 by "
        "default",
    ),
)
_TIME = (
    ("--dt", "DT", values.positive, "the time step; it needs --until and --density"),
    ("--until", "T", values.positive, "the last time"),
    (
        "--tolerance",
        "TOL",
        values.positive,
        "choose the steps for this relative error in each; DT is the longest, and the unit of N",
    ),
    (
        "--write-every",
        "N",
        values.count,
        "time steps between the entries of a .pvd series (default: 1)",
    ),
    ("--average-from", "T", values.number, "when the averages over time begin (default: 0)"),
    (
        "--period",
        "T",
        values.positive,
        "that of the inflow: the Windkessels then start near their periodic state",
    ),
    ("--checkpoint", "FILE", str, "an .h5 file from which the run can be resumed"),
    (
        "--checkpoint-every",
        "N",
        values.count,
        f"time steps between checkpoints (default: {CHECKPOINT_EVERY})",
    ),
    ("--resume", "FILE", str, "go on from this checkpoint, or from a saved steady flow"),
    ("--plot-history", "FILE", str, "a picture of each boundary's totals against time"),
)
_TABLES = (
    ("scale", "S", values.number, "inlet=-1", "factor on the rates; -1 for a SimVascular file"),
    ("period", "T", values.positive, "inlet=0.8", "the time after which the rates repeat"),
    (
        "columns",
        "TIME,RATE",
        values.columns,
        "inlet=0,2",
        "the two columns, by their headings or their positions from 0",
    ),
)


def add_fluid(parser: ArgumentParser) -> None:
    fluid = parser.add_argument_group("fluid")
    fluid.add_argument(
        "--viscosity",
        type=values.by_volume(),
        nargs="+",
        action="extend",
        metavar="[VOLUME=]MU",
        help="dynamic viscosity: one number, or one for each volume (default: 1)",
    )
    for flag, metavar, read, meaning in _LAWS:
        fluid.add_argument(
            flag,
            type=values.by_volume(read),
            nargs="+",
            action="extend",
            default=[],
            metavar=f"[VOLUME=]{metavar}",
            help=meaning,
        )
    fluid.add_argument(
        "--density",
        type=values.positive,
        metavar="RHO",
        help="gives the fluid inertia: Navier-Stokes flow",
    )
    fluid.add_argument(
        "--no-convection", action="store_true", help="Stokes flow in time, of that density"
    )
    fluid.add_argument(
        "--drag",
        type=values.by_volume(),
        nargs="+",
        action="extend",
        metavar="[VOLUME=]D",
        help="viscosity over permeability, in a porous medium: one number, or one for some volumes",
    )
    fluid.add_argument("--force", nargs="+", metavar="X,Y,Z", help="force per volume")


def add_conditions(parser: ArgumentParser) -> None:
    conditions = parser.add_argument_group(
        "conditions, one for each boundary",
        "B is a name, a tag, 'untagged', or several of them joined by commas.\n"
        "'mcsflow info MESH' lists them.",
    )
    for flag, metavar, read, meaning in _CONDITIONS:
        conditions.add_argument(
            flag, type=read, nargs="+", action="extend", default=[], metavar=metavar, help=meaning
        )
    conditions.add_argument(
        "--profile",
        type=values.keyed(values.choice("developed", "plug", "womersley"), "inlet=plug"),
        nargs="+",
        action="extend",
        default=[],
        metavar="[B=]PROFILE",
        help="of all inflows, or of --inflow B: developed as in steady flow (default), womersley "
        "for the developed unsteady flow, or plug",
    )
    conditions.add_argument(
        "--backflow",
        type=values.number,
        metavar="BETA",
        help="weight of the backflow term on all openings: 0 for none, 1 for the total pressure "
        "(default: as much as stability needs)",
    )


def add_solver(parser: ArgumentParser) -> None:
    solver = parser.add_argument_group("method and solver")
    solver.add_argument("--method", choices=("mcs", "hdg"), default="mcs", help="(default: mcs)")
    solver.add_argument(
        "--order",
        type=int,
        choices=(1, 2),
        help="1, the paper's (default), or 2, also for --curved",
    )
    solver.add_argument("--solver", choices=("multigrid", "direct"), help="(default: multigrid)")
    solver.add_argument(
        "--rtol",
        type=values.number,
        help="the relative tolerance on the residual (default: 1e-8; in time, to suit DT)",
    )
    solver.add_argument(
        "--alpha", type=values.number, help="HDG's penalty (default: 6; 15 at order 2)"
    )
    solver.add_argument(
        "--stabilise",
        choices=("auto", "on", "off"),
        default="auto",
        help="the penalties for stretched cells (default: auto, which judges the mesh)",
    )


def add_adaptivity(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("a mesh that adapts to a steady flow")
    group.add_argument(
        "--adapt",
        type=values.positive,
        metavar="TOL",
        help="remesh until the estimated relative error is below this, such as 0.05; "
        "-o NAME.msh writes the last mesh",
    )
    group.add_argument(
        "--max-cells", type=values.count, metavar="N", help="(default: as many as fit in memory)"
    )


def add_time(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("flow in time, from rest")
    for flag, metavar, read, meaning in _TIME:
        group.add_argument(flag, type=read, metavar=metavar, help=meaning)


def add_tables(parser: ArgumentParser) -> None:
    group = parser.add_argument_group(
        "tables of --inflow", "Each option is for all tables, or with B= for that of --inflow B."
    )
    for name, metavar, read, example, meaning in _TABLES:
        group.add_argument(
            f"--table-{name}",
            type=values.keyed(read, example),
            nargs="+",
            action="extend",
            default=[],
            metavar=f"[B=]{metavar}",
            help=meaning,
        )


def table_options(arguments: Namespace, boundary: str) -> dict[str, Any]:
    """Collect the arguments of `load_table` for a boundary."""
    options = {
        name: value_for(boundary, getattr(arguments, f"table_{name}")) for name, *_ in _TABLES
    }
    return {name: value for name, value in options.items() if value is not None}


def value_for(boundary: str, given: list[tuple[str | None, Any]]) -> Any:
    """Pick a boundary's own value of an option, or else the one for all, or None."""
    by_key = dict(given)
    return by_key.get(boundary, by_key.get(None))


def _inflow_fault(arguments: Namespace) -> str | None:
    """Describe an option for inflows that has none to apply to, or is given twice."""
    inlets = [boundary for boundary, _ in arguments.inflow]
    tables = [boundary for boundary, rate in arguments.inflow if isinstance(rate, Path)]
    options = [(f"table-{name}", tables, "a table", "FILE") for name, *_ in _TABLES]
    for name, boundaries, need, form in [*options, ("profile", inlets, "an inflow", "RATE")]:
        keys = [key for key, _ in getattr(arguments, name.replace("-", "_"))]
        everywhere = "all tables" if boundaries is tables else "all inflows"
        for key in keys:
            if not boundaries or key not in (None, *boundaries):
                return f"--{name} needs {need}: give --inflow {key or 'B'}={form}"
            if keys.count(key) > 1:
                return f"--{name} has two values for {key or everywhere}: give one"
    return None


def _adapt_fault(arguments: Namespace) -> str | None:
    if arguments.adapt is None:
        given = ["--max-cells"] if arguments.max_cells else []
        given += [f"-o {path}" for path in arguments.output if path.lower().endswith(MESH_ENDINGS)]
        return f"{given[0]} is for a mesh that adapts, and needs --adapt TOL" if given else None
    if arguments.dt is not None:
        return "--adapt is for steady flow: leave out --dt, or run on a mesh adapted before"
    if arguments.adapt >= 1:
        return "--adapt takes a relative error below 1, such as 0.05 for 5%"
    return None


def fault(arguments: Namespace) -> str | None:
    """Describe what is wrong with the combination of the arguments, or return None."""
    if found := _inflow_fault(arguments) or _adapt_fault(arguments):
        return found
    if arguments.dt is not None:
        if arguments.until is None or arguments.density is None:
            return "--dt needs --until and --density"
        if arguments.checkpoint_every and not arguments.checkpoint:
            return "--checkpoint-every needs --checkpoint FILE"
        return None
    if arguments.tolerance is not None:
        return "--tolerance is for flow in time, and needs --dt; a steady flow takes --adapt TOL"
    given = [
        flag for flag, *_ in _TIME if getattr(arguments, flag[2:].replace("-", "_")) is not None
    ]
    if arguments.no_convection:
        given.append("--no-convection")
    given += [f"the table {rate}" for _, rate in arguments.inflow if not isinstance(rate, float)]
    given += [f"-o {path}" for path in arguments.output if path.lower().endswith(".csv")]
    return f"{given[0]} is for flow in time, and needs --dt" if given else None
