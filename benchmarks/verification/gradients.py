"""Taylor tests of the gradients: for each control of a case, and for each of its functionals.

The remainder |J(m + h d) − J(m) − h dJ·d| must fall as h². `rate` is that of the two shortest
steps whose remainders exceed the solver's error, and `first_rate` that of the two longest.
A functional that is linear in a control has none.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import _paths  # noqa: F401
import firedrake as fd
import gradient_cases as cases
import layered_pipe
import numpy as np
import study
from firedrake.adjoint import Control
from gradient_cases import Controls, annotating, box, combined
from matplotlib.figure import Figure
from study import Row, column, select

import mcsflow as mf
from mcsflow.output.figures import new_figure

STEPS = np.array([4e-3, 1e-3, 2.5e-4, 6.25e-5])
NOISE = 5e-9  # of a functional. A smaller remainder is the solver's.
HDG_2 = {"method": "hdg", "order": 2}
CASES = {
    "Brinkman, MCS": (cases.brinkman, {}, {}),
    "Brinkman, stretched": (cases.brinkman, {"height": 0.05}, {"stabilise": True}),
    "Brinkman, HDG 2, curved": (cases.brinkman, {"bend": 0.1}, HDG_2),
    "pipe with wall layers": (cases.layered, None, {"stabilise": True}),
    "closed, HDG": (cases.closed, {}, {"method": "hdg"}),
    "closed, MCS 2": (cases.closed, {}, {"order": 2}),
    "inertia and outlets": (cases.inertial, {}, {}),
    "inertia, HDG 2": (cases.inertial, {}, HDG_2),
    "law": (cases.thinning, {}, {}),
    "law, HDG 2": (cases.thinning, {}, HDG_2),
    "scalars": (cases.heated, {}, {}),
    "scalars, HDG 2": (cases.heated, {}, HDG_2),
    "run with Windkessels": (cases.pulsing, {}, {}),
    "run, HDG 2": (cases.pulsing, {}, HDG_2),
    "run with long steps": (cases.pulsing, {}, {"dt": 2}),
    "run with a law and scalars": (cases.warming, {}, {}),
    "scalars in a given flow": (cases.carried, {}, {}),
}


def pipe() -> fd.MeshGeometry:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "pipe.msh")
        layered_pipe.write_mesh(path, 0.35, 2)
        return mf.load_mesh(path)


def rates(name: str, shape: bool) -> Iterator[Row]:
    case, mesh, options = CASES[name]
    with annotating():
        controls = Controls(pipe() if mesh is None else box(**mesh), shape)
        functionals = case(controls, **options)
        whole = controls.reduced(combined(functionals))
    values = np.array([float(J) for J in functionals.values()])
    slopes = [controls.slopes(J) for J in functionals.values()]
    for control in controls.controls:
        remainders = []
        for step in STEPS:
            whole(controls.moved({control: step}))
            moved = np.array([float(Control(J).tape_value()) for J in functionals.values()])
            remainders.append(abs(moved - values - step * np.array(column(slopes, control))))
        for functional, own, value in zip(
            functionals, np.transpose(remainders), values, strict=True
        ):
            own = own[own > NOISE * max(abs(value), 1)]
            found = np.log2(own[:-1] / own[1:]) / 2 if len(own) > 1 else [None]
            yield {
                "control": control,
                "functional": functional,
                "rate": found[-1],
                "first_rate": found[0],
            }


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    for name in arguments.cases or list(CASES)[: 1 if arguments.quick else None]:
        has_shape = not arguments.quick and CASES[name][0] is not cases.carried
        pairs = [*rates(name, False), *(rates(name, True) if has_shape else [])]
        least = min(
            (pair for pair in pairs if pair["rate"] is not None), key=lambda pair: pair["rate"]
        )
        linear = len(select(pairs, rate=None))
        yield {"case": name, "count": len(pairs), "linear": linear, **least, "pairs": pairs}


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(6.5, 1 + 0.25 * len(rows))
    ax = figure.subplots()
    for row in rows:
        found = [rate for rate in column(row["pairs"], "rate") if rate is not None]
        ax.plot(found, [row["case"]] * len(found), ".", color=study.COLOURS["mcs"])
    ax.axvline(1.9, color="0.5", linestyle=":")
    ax.set(xlabel="rate of the remainder, for each control and functional")
    ax.invert_yaxis()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, metavar="NAME", help="default: all")
    return study.run("gradients", parser.parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
