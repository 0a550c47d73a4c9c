"""mcsflow against NGSolve on the same discretisation, and against Firedrake's Taylor-Hood.

The race is MCS on the paper's example: 2 ranks against NGSolve's 2 threads, with each of its
coarse solvers. Then come velocity error and time at the viscosities 1 and 1e-6. NGSolve is
installed from PyPI into an environment of its own, unless --peer-python names one.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import _paths  # noqa: F401
import study
from jobs import job, run_json, warm_up
from matplotlib.figure import Figure
from study import Row, column, select

from mcsflow.output.figures import new_figure

HERE = Path(__file__).resolve().parent
CORES = 2
COARSE = ["amg", "cholesky"]
VISCOSITIES = (1.0, 1e-6)


def peer_python() -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "mcsflow", "ngsolve")
    python = cache / "bin" / "python"
    if not (cache / "ready").exists():
        study.say(f"Installing NGSolve in {cache}")
        subprocess.run([sys.executable, "-m", "venv", cache], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "ngsolve", "numpy"], check=True)
        (cache / "ready").touch()
    return python


def race(level: int, python: Path, solvers: list[str]) -> Iterator[Row]:
    for method in ("mcs", "hdg"):
        ours = job("solve", CORES, level=level, method=method)
        yield {"series": "race", "code": "mcsflow", "level": level, **ours}
    version = run_json(
        [python, "-c", 'import ngsolve as n; print(\'{"v": "%s"}\' % n.__version__)']
    )
    with tempfile.TemporaryDirectory() as folder:
        mesh = Path(folder, "cube.msh")
        job("write_mesh", 1, level=level, path=str(mesh))
        for coarse in solvers:
            options = ["--threads", CORES, "--coarse", coarse]
            theirs = run_json([python, HERE / "ngsolve_stokes.py", mesh, "mcs", *options])
            about = {"code": "NGSolve", "version": version["v"], "coarse": coarse, "level": level}
            yield {"series": "race", **about, **theirs}


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    python = arguments.peer_python or peer_python()
    for method in ("mcs", "hdg"):
        warm_up(CORES, method=method)
    for level in arguments.levels or ([1] if arguments.quick else [3, 4]):
        for _ in range(arguments.repeats):
            yield from race(level, python, arguments.coarse)
    if arguments.race_only:
        return
    for viscosity in VISCOSITIES:
        job("taylor_hood", CORES, level=0, viscosity=viscosity)
        for level in [1] if arguments.quick else range(1, 5):
            case = {"level": level, "viscosity": viscosity}
            yield {"series": "accuracy", **case, **job("solve", CORES, **case)}
            yield {"series": "accuracy", **case, **job("taylor_hood", CORES, **case)}


def medians(rows: list[Row]) -> list[Row]:
    """Return each job's run of median time in the race, with the `range` of all its runs."""
    jobs = defaultdict(list)
    for row in sorted(select(rows, series="race"), key=lambda row: row["seconds"]):
        jobs[row["level"], row["code"] != "mcsflow", row["method"], row.get("coarse")].append(row)
    return [
        {**runs[len(runs) // 2], "range": (runs[0]["seconds"], runs[-1]["seconds"])}
        for _, runs in sorted(jobs.items())
    ]


def verdict(rows: list[Row]) -> str:
    rows = medians(rows)
    lines = [
        f"Level {r['level']}, {r['code']} {r['method']} {r.get('coarse', '')}: "
        f"{r['seconds']:.3g} s ({r['range'][0]:.3g} to {r['range'][1]:.3g}), "
        f"{r['peak_mb']:.0f} MiB"
        for r in rows
    ]
    for level in sorted(set(column(select(rows, series="race", code="NGSolve"), "level"))):
        peers = select(rows, code="NGSolve", level=level)
        mcs, hdg = (select(rows, code="mcsflow", level=level, method=m)[0] for m in ("mcs", "hdg"))
        best = min(peers, key=lambda row: row["seconds"])
        names = set(best["errors"]) - {"divergence"}
        gap = max(abs(mcs["errors"][name] / best["errors"][name] - 1) for name in names)
        memory = mcs["peak_mb"] / min(column(peers, "peak_mb"))
        lines.append(
            f"Level {level}: {best['seconds'] / mcs['seconds']:.1f} times as fast as NGSolve with "
            f"{best['coarse']}, in {memory:.2f} of its least "
            f"memory; the errors differ by {gap:.3%}. HDG takes "
            f"{hdg['seconds'] / mcs['seconds']:.2f} times as long as MCS."
        )
    return "\n".join(lines) + "\n"


def draw(rows: list[Row]) -> Figure:
    accuracy = select(rows, series="accuracy")
    figure = new_figure(11 if accuracy else 4.5, 3.4)
    bars, *panels = figure.subplots(1, 3 if accuracy else 1, squeeze=False)[0]
    races = medians(rows)
    races = select(races, level=max(column(races, "level")))
    labels = [f"{r['code']} {r['method'].upper()}\n{r.get('coarse', '')}".strip() for r in races]
    colours = [study.COLOURS[r["method"]] if r["code"] == "mcsflow" else "grey" for r in races]
    drawn = bars.barh(labels, column(races, "seconds"), color=colours)
    bars.bar_label(drawn, [f" {r['seconds']:.3g} s, {r['peak_mb'] / 1024:.1f} GiB" for r in races])
    bars.set(xlabel="seconds", title=f"{races[0]['cells']:,} cells")
    bars.set_xlim(0, 1.7 * max(column(races, "seconds")))
    bars.invert_yaxis()
    for ax, viscosity in zip(panels, VISCOSITIES, strict=False):
        for method in ("mcs", "taylor-hood"):
            line = select(accuracy, method=method, viscosity=viscosity)
            errors = [row["errors"]["velocity"] for row in line]
            style = {"color": study.COLOURS[method], "label": study.NAMES[method]}
            ax.loglog(column(line, "seconds"), errors, "o-", **style)
        ax.set(xlabel="seconds", ylabel=r"$\|u - u_h\|$", title=f"viscosity {viscosity:g}")
        ax.legend()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    parser.add_argument("--levels", type=int, nargs="+", help="of the race; default: 3 4")
    parser.add_argument("--repeats", type=int, default=3, help="of the race")
    parser.add_argument("--coarse", nargs="+", choices=COARSE, default=COARSE, help="NGSolve's")
    parser.add_argument("--race-only", action="store_true", help="leave out Taylor-Hood")
    parser.add_argument("--peer-python", type=Path, help="a Python that has NGSolve")
    rows = study.run("peers", parser.parse_args(argv), measure, draw, {".txt": verdict})
    study.say(verdict(rows))
    return rows


if __name__ == "__main__":
    main()
