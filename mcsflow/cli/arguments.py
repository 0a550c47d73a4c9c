"""The commands' arguments and help. Only the standard library is needed here."""

from argparse import (
    ArgumentParser,
    ArgumentTypeError,
    BooleanOptionalAction,
    Namespace,
    RawDescriptionHelpFormatter,
)
from collections.abc import Sequence
from typing import Any, NoReturn

from mcsflow import __version__
from mcsflow.cli import mesh_arguments, scalar_arguments, solve_arguments, values

_PETSC = """\
Words with one dash are PETSc's options, such as -ksp_monitor, -ksp_max_it 900
or -log_view. Put them last. To run in parallel: mpiexec -n 4 mcsflow ..."""

_MESH = """\
examples:
  mcsflow mesh vessel.vtp --size 1 --layers 4 --extend 3 -o vessel.msh
  mcsflow mesh part.step --size 2 --refine 3=0.5 ball:0,0,10,4=0.5 -o part.msh"""

_SOLVE = f"""\
examples:
  mcsflow solve pipe.msh --viscosity 1e-3 --inflow inlet=0.2 \\
      --pressure outlet=0 --no-slip wall -o flow.pvd
  mcsflow solve vessel.msh --viscosity 0.04 --density 1.06 --inflow inlet=beat.csv \\
      --windkessel outlet=121,1.5e-4,1212 --no-slip wall --dt 0.01 --until 1 -o beat.pvd
  mcsflow solve box.msh --density 1 --viscosity 0.71 --no-slip hot,cold,rest \\
      --scalar temperature=1 --value hot=0.5 cold=-0.5 --buoyancy 0,0,7100

{_PETSC}"""


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"mcsflow: error: {message}. See '{self.prog} --help'.\n")


def parse(argv: Sequence[str]) -> Namespace:
    """Parse a command line, and add `petsc_argv` and `solver_parameters` for PETSc's options."""
    parser = _Parser(prog="mcsflow", description="Exactly divergence-free flow in 3D.")
    parser.add_argument("--version", action="version", version=f"mcsflow {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, add_arguments, purpose, epilog in (
        ("mesh", mesh_arguments.add, "Fill a CAD part or a surface with tetrahedra.", _MESH),
        ("info", _add_info, "List a mesh's size, quality, boundaries and volumes.", None),
        ("solve", _add_solve, "Compute a flow, and print each boundary's flux and force.", _SOLVE),
        ("plot", _add_plot, "Draw a saved flow, on a slice or on its wall.", None),
        ("paper", _add_paper, "Compute the paper's error tables and convergence plot.", _PETSC),
    ):
        add_arguments(commands.add_parser(name, help=purpose, description=purpose, epilog=epilog))

    ours, petsc_argv, solver_parameters = values.split_petsc(argv)
    if "help" in solver_parameters or not argv:
        ours.append("--help")
    arguments = parser.parse_args(ours)
    command = commands.choices[arguments.command]
    for name in solver_parameters:
        if name in arguments:
            command.error(f"-{name} needs two dashes: --{name.replace('_', '-')}")
        if arguments.command in ("info", "mesh", "plot"):
            command.error(f"-{name} is no option of this command")
    if getattr(arguments, "force", None):
        try:
            arguments.force = values.vector(" ".join(arguments.force))
        except ArgumentTypeError as error:
            command.error(f"argument --force: {error}")
    if arguments.command == "solve" and (fault := solve_arguments.fault(arguments)):
        command.error(fault)
    arguments.petsc_argv = petsc_argv
    arguments.solver_parameters = solver_parameters
    return arguments


def _add_source(parser: ArgumentParser) -> None:
    parser.add_argument("mesh", metavar="MESH", help="a mesh file, or a SimVascular folder")
    group = parser.add_argument_group("mesh")
    group.add_argument(
        "--scale",
        type=values.number,
        default=1.0,
        help="factor on the coordinates, such as 1e-3 for millimetres",
    )
    for flag, metavar, meaning in (
        ("--boundaries", "FILE", "other files with the tags of the mesh's facets"),
        ("--volume", "VOLUME", "keep only the volumes with these names or tags"),
    ):
        group.add_argument(
            flag, nargs="+", action="extend", default=[], metavar=metavar, help=meaning
        )
    group.add_argument(
        "--split",
        type=values.number,
        metavar="ANGLE",
        help="tag the untagged boundary, cut at creases over this many degrees, such as 40",
    )
    group.add_argument(
        "--periodic", action="store_true", help="join the sides that the file identifies"
    )
    group.add_argument(
        "--curved", action="store_true", help="keep second-order cells, for --order 2"
    )


def _add_outputs(parser: ArgumentParser, kinds: str) -> None:
    parser.add_argument("-o", "--output", action="append", default=[], metavar="FILE", help=kinds)


def _add_info(parser: ArgumentParser) -> None:
    _add_source(parser)
    _add_outputs(parser, "a .png, .pdf or .svg picture of the boundaries, coloured and labelled")


def _add_solve(parser: ArgumentParser) -> None:
    parser.usage = "%(prog)s MESH CONDITION... [option...] [PETSc option...]"
    _add_source(parser)
    _add_outputs(
        parser,
        ".pvd for ParaView, .h5 for load_flow, a .png, .pdf or .svg picture, in time a .csv "
        "table of the boundaries' totals, or with --adapt a .msh mesh; repeatable",
    )
    parser.add_argument(
        "--wall",
        action="store_true",
        help="with NAME.pvd, also write the wall and its shear stress to NAME_wall.pvd, as a "
        "series always does",
    )
    parser.add_argument("--plot-wall", metavar="FILE", help="a map of the wall shear stress")
    solve_arguments.add_fluid(parser)
    solve_arguments.add_conditions(parser)
    scalar_arguments.add(parser)
    solve_arguments.add_adaptivity(parser)
    solve_arguments.add_time(parser)
    solve_arguments.add_tables(parser)
    solve_arguments.add_solver(parser)


def _add_plot(parser: ArgumentParser) -> None:
    parser.add_argument("flow", metavar="FLOW", help="an .h5 file of a flow, or a checkpoint")
    parser.add_argument(
        "-o",
        "--output",
        action="append",
        required=True,
        metavar="FILE",
        help="a .png, .pdf, .svg or .jpg picture; repeatable",
    )
    parser.add_argument(
        "--field",
        default="velocity",
        help="velocity (default), pressure, vorticity, stress, viscosity, error_indicator, "
        "mean_velocity or a scalar's name; on the wall: wall_shear, mean_wall_shear, "
        "oscillatory_index or relative_residence_time",
    )
    for flag, metavar, read, meaning in (
        ("--normal", "x|y|z|X,Y,Z", values.direction, "of the plane, or towards the viewer"),
        ("--through", "X,Y,Z", values.vector, "a point of the plane, and the centre of a zoom"),
        ("--zoom", "FACTOR", values.number, "how many times to magnify; 1 shows the whole"),
        ("--limits", "LOW,HIGH", values.numbers(2, 2, "0,2.5"), "the ends of the colour scale"),
    ):
        parser.add_argument(flag, type=read, metavar=metavar, help=meaning)
    parser.add_argument(
        "--log",
        action=BooleanOptionalAction,
        help="a logarithmic colour scale (default: only on a wall that needs it)",
    )
    parser.add_argument(
        "--no-streamlines", dest="streamlines", action="store_false", help="draw only the colours"
    )


def _add_paper(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--levels",
        type=values.levels,
        default="0-3",
        help="of 0 to 5, as in 2, 0-3 or 0,2; level k has 63 * 8^k cells (default: 0-3)",
    )
    parser.add_argument("--method", choices=("hdg", "mcs"), help="(default: both)")
    parser.add_argument("--json", metavar="FILE", help="also write the rows to this file")
    parser.add_argument(
        "--out",
        metavar="DIR",
        default=".",
        help="where convergence.png and convergence.pdf go (default: here)",
    )
