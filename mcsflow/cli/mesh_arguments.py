"""The arguments of `mcsflow mesh`. Only the standard library is needed here."""

from argparse import ArgumentParser

from mcsflow.cli import values

_REGIONS = {
    "box": values.numbers(6, 6, "box:0,0,0,1,1,5=0.1"),
    "ball": values.numbers(4, 4, "ball:0,0,5,2=0.1"),
}


def add(parser: ArgumentParser) -> None:
    parser.add_argument(
        "geometry",
        metavar="GEOMETRY",
        help="the fluid's space: a STEP, IGES or BREP part, or an STL, VTP, PLY or OBJ surface",
    )
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help="the .msh file")
    parser.add_argument(
        "--curved", action="store_true", help="make second-order cells, which follow curved faces"
    )
    _add_sizes(parser)
    _add_layers(parser)
    _add_surfaces(parser)


def _add_sizes(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("sizes, in the file's units")
    group.add_argument(
        "--size",
        type=values.number,
        required=True,
        help="the length of the cells' edges, where nothing below asks for shorter ones",
    )
    group.add_argument(
        "--per-circle",
        type=values.number,
        metavar="N",
        help="cells round a circle on curved faces, or 0 to ignore curvature (default: 24)",
    )
    group.add_argument(
        "--across", type=values.number, metavar="N", help="at least N cells across each diameter"
    )
    group.add_argument(
        "--refine",
        type=_refinement,
        nargs="+",
        action="extend",
        metavar="WHERE=SIZE",
        help="a smaller size for faces, for box:X0,Y0,Z0,X1,Y1,Z1 or for ball:X,Y,Z,RADIUS",
    )


def _add_layers(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("wall layers")
    group.add_argument("--layers", type=int, metavar="N", help="thin layers of cells on the walls")
    group.add_argument(
        "--walls",
        nargs="+",
        action="extend",
        metavar="FACE",
        help="the tags or names of the faces that get layers (default: all but the openings)",
    )


def _add_surfaces(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("triangulated surfaces")
    group.add_argument(
        "--split",
        type=values.number,
        metavar="ANGLE",
        help="keep creases over this many degrees, which divide a closed surface into faces "
        "(default: 40)",
    )
    group.add_argument(
        "--cut",
        type=values.numbers(6, 6, "0,0,5,0,0,1"),
        nargs="+",
        action="extend",
        metavar="X,Y,Z,NX,NY,NZ",
        help="cut the vessel at this point open, and remove the part that the normal points to",
    )
    group.add_argument(
        "--extend",
        type=values.number,
        metavar="DIAMETERS",
        help="add a straight tube of this length to each opening",
    )


def _refinement(text: str) -> tuple[str, tuple, float]:
    """Read WHERE=SIZE as a kind ("box", "ball" or "faces"), its numbers or keys, and the size."""
    where, size = values.assignment(values.number, "wall=0.1")(text)
    kind, _, numbers = where.strip().partition(":")
    if kind in _REGIONS:
        return kind, _REGIONS[kind](numbers), size
    return "faces", tuple(key.strip() for key in where.split(",")), size
