"""The commands' arguments and help. Only the standard library is needed here."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace, RawDescriptionHelpFormatter
from collections.abc import Sequence
from typing import Any, NoReturn

from mcsflow import __version__
from mcsflow.cli import values

_PETSC = """\
Words with one dash are PETSc's options, such as -ksp_monitor, -ksp_max_it 900
or -log_view. Put them last. To run in parallel: mpiexec -n 4 mcsflow ..."""

_SOLVE = f"""\
example:
  mcsflow solve pipe.msh --viscosity 1e-3 --inflow inlet=0.2 \\
      --pressure outlet=0 --no-slip wall -o flow.pvd

{_PETSC}"""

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
        "B=RATE",
        values.assignment(values.number, "inlet=0.2"),
        "volume per time that enters a plane inlet, fully developed",
    ),
    ("--velocity", "B=X,Y,Z", values.assignment(values.vector, "lid=1,0,0"), "a given velocity"),
    (
        "--pressure",
        "B=P",
        values.assignment(values.number, "outlet=0"),
        "an opening at this pressure, crossed at right angles",
    ),
    ("--traction", "B[=X,Y,Z]", values.traction, "force per area on the fluid (default: none)"),
)


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"mcsflow: error: {message}. See '{self.prog} --help'.\n")


def parse(argv: Sequence[str]) -> Namespace:
    """The arguments, with `petsc_argv` for PETSc's start and `solver_parameters` for the solver."""
    parser = _Parser(prog="mcsflow", description="Exactly divergence-free Stokes flow in 3D.")
    parser.add_argument("--version", action="version", version=f"mcsflow {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, add_arguments, purpose, epilog in (
        ("mesh", _add_mesh, "Fill a CAD or STL geometry with tetrahedra, by Gmsh.", None),
        ("info", _add_info, "List a mesh's size, quality, boundaries and volumes.", None),
        ("solve", _add_solve, "Compute a flow, and print each boundary's flux and force.", _SOLVE),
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
        if arguments.command in ("info", "mesh"):
            command.error(f"-{name} is no option of this command")
    if getattr(arguments, "force", None):
        try:
            arguments.force = values.vector(" ".join(arguments.force))
        except ArgumentTypeError as error:
            command.error(f"argument --force: {error}")
    arguments.petsc_argv, arguments.solver_parameters = petsc_argv, solver_parameters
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


def _add_outputs(parser: ArgumentParser, kinds: str) -> None:
    parser.add_argument("-o", "--output", action="append", default=[], metavar="FILE", help=kinds)


def _add_info(parser: ArgumentParser) -> None:
    _add_source(parser)
    _add_outputs(parser, "a .png, .pdf or .svg picture of the boundaries, coloured and labelled")


def _add_mesh(parser: ArgumentParser) -> None:
    parser.add_argument(
        "geometry", metavar="GEOMETRY", help="a STEP, IGES, BREP or STL file of the fluid's space"
    )
    parser.add_argument(
        "--size",
        type=values.number,
        required=True,
        help="the length of the cells' edges; they are shorter on curved faces",
    )
    parser.add_argument(
        "--split",
        type=values.number,
        metavar="ANGLE",
        help="the faces of an STL file meet at creases over this many degrees (default: 40)",
    )
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help="the .msh file")


def _add_solve(parser: ArgumentParser) -> None:
    parser.usage = "%(prog)s MESH CONDITION... [option...] [PETSc option...]"
    _add_source(parser)
    _add_outputs(
        parser, ".pvd for ParaView, .h5 for load_flow, or a .png, .pdf or .svg picture; repeatable"
    )

    fluid = parser.add_argument_group("fluid")
    fluid.add_argument(
        "--viscosity",
        type=values.by_volume,
        nargs="+",
        action="extend",
        metavar="[VOLUME=]MU",
        help="dynamic viscosity: one number, or one for each volume (default: 1)",
    )
    fluid.add_argument(
        "--drag",
        type=values.by_volume,
        nargs="+",
        action="extend",
        metavar="[VOLUME=]D",
        help="viscosity over permeability, in a porous medium: one number, or one for some volumes",
    )
    fluid.add_argument("--force", nargs="+", metavar="X,Y,Z", help="force per volume")

    conditions = parser.add_argument_group(
        "conditions, one for each boundary",
        "B is a name, a tag, 'untagged', or several of them joined by commas.\n"
        "'mcsflow info MESH' lists them.",
    )
    for flag, metavar, read, meaning in _CONDITIONS:
        conditions.add_argument(
            flag, type=read, nargs="+", action="extend", default=[], metavar=metavar, help=meaning
        )

    solver = parser.add_argument_group("method and solver")
    solver.add_argument("--method", choices=("mcs", "hdg"), default="mcs", help="(default: mcs)")
    solver.add_argument("--solver", choices=("multigrid", "direct"), help="(default: multigrid)")
    solver.add_argument("--rtol", type=values.number, help="the residual's fall (default: 1e-8)")
    solver.add_argument("--alpha", type=values.number, help="HDG's penalty (default: 6)")
    solver.add_argument(
        "--stabilise",
        choices=("auto", "on", "off"),
        default="auto",
        help="the penalties for stretched cells (default: auto, which judges the mesh)",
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
