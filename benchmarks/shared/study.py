"""What all benchmark scripts share: the command line, progress, the JSON record and the figure.

A script gives `run` two functions: `measure`, which yields rows, and `draw`, which makes a figure
of rows. This module starts neither MPI nor Firedrake, so a script may launch mpiexec itself.
"""

import argparse
import json
import os
import platform
import shlex
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil
from matplotlib.figure import Figure

import mcsflow
from mcsflow.common.files import replacing, writable
from mcsflow.output.figures import save_figure

Row = dict[str, Any]
COLOURS = {"hdg": "#0072b2", "mcs": "#d55e00", "taylor-hood": "#009e73"}
NAMES = {"hdg": "HDG", "mcs": "MCS", "taylor-hood": "Taylor-Hood"}


def parser(description: str | None) -> argparse.ArgumentParser:
    """Return the options of every script. A script may add its own."""
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    result.add_argument("--quick", action="store_true", help="small cases only")
    result.add_argument(
        "--out", type=Path, default=Path("results"), metavar="DIR", help="default: results"
    )
    result.add_argument("--redraw", action="store_true", help="draw from the JSON in DIR alone")
    return result


def run(
    name: str,
    arguments: argparse.Namespace,
    measure: Callable[[argparse.Namespace], Iterable[Mapping[str, Any]]],
    draw: Callable[[list[Row]], Figure],
    tables: Mapping[str, Callable[[list[Row]], str]] | None = None,
) -> list[Row]:
    """Write NAME.json row by row, then NAME.png and NAME.pdf, and return the rows.

    `tables` maps further endings, such as ".csv", to functions that give those files' text.
    Under MPI all ranks measure, and rank 0 prints and writes.
    """
    path = arguments.out / f"{name}.json"
    _hide_options_from_petsc()
    try:
        rows = read(path) if arguments.redraw else _record(path, arguments, measure)
        if _rank_and_size()[0] == 0:
            figure = draw(rows)
            for ending in (".png", ".pdf"):
                save_figure(figure, path.with_suffix(ending))
            for ending, table in (tables or {}).items():
                _write(path.with_suffix(ending), table(rows))
    except mcsflow.InputError as error:
        sys.exit(f"{name}: {error}")
    except KeyboardInterrupt:
        sys.exit(f"{name}: interrupted. Finished rows are in {path}, and --redraw draws them.")
    _hide_options_from_petsc()  # which a table may have started by now
    say(f"Results are in {path.with_suffix('.*')}")
    return rows


def read(path: Path) -> list[Row]:
    """Return the rows of an earlier run."""
    try:
        return json.loads(path.read_text())["rows"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise mcsflow.InputError(f"{path} holds no rows: run without --redraw first.") from error


def select(rows: Iterable[Row], **wanted: Any) -> list[Row]:
    """Return the rows that have the given values."""
    return [row for row in rows if all(row.get(key) == value for key, value in wanted.items())]


def column(rows: Iterable[Row], key: str) -> list[Any]:
    return [row[key] for row in rows]


def say(text: str) -> None:
    """Print on rank 0."""
    if _rank_and_size()[0] == 0:
        print(text, flush=True)


def _record(
    path: Path,
    arguments: argparse.Namespace,
    measure: Callable[[argparse.Namespace], Iterable[Mapping[str, Any]]],
) -> list[Row]:
    writable(path)
    rows: list[Row] = []
    about = {"command": _command(path.stem, arguments), **_machine()}
    start = time.perf_counter()
    for row in measure(arguments):
        rows.append(dict(row))
        rank, ranks = _rank_and_size()
        if rank == 0:
            record = {**about, "ranks": ranks, "rows": rows}
            _write(path, json.dumps(record, indent=1, default=lambda x: x.tolist()) + "\n")
        say(f"[{time.perf_counter() - start:4.0f} s] {_brief(row)}")
    return rows


def _hide_options_from_petsc() -> None:
    """Remove our options from PETSc's database, or it would warn at exit that they are unused."""
    if petsc := sys.modules.get("petsc4py.PETSc"):
        for word in sys.argv[1:]:
            if word.startswith("--"):
                petsc.Options().delValue(word)


def _write(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def _brief(row: Mapping[str, Any]) -> str:
    return "  ".join(
        f"{key}={value:.4g}" if isinstance(value, float) else f"{key}={value}"
        for key, value in row.items()
        if isinstance(value, str | int | float)
    )


def _rank_and_size() -> tuple[int, int]:
    """Return the rank and size in MPI's world, or (0, 1) if the script has not started MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    return (mpi.COMM_WORLD.rank, mpi.COMM_WORLD.size) if mpi and mpi.Is_initialized() else (0, 1)


def _command(name: str, arguments: argparse.Namespace) -> str:
    """Return the command that repeats this run, without the options that hold a local path."""
    root = Path(__file__).parents[2]
    script = next(root.glob(f"benchmarks/*/{name}.py"), root / f"benchmarks/{name}.py")
    words = ["python", str(script.relative_to(root))]
    for key, value in vars(arguments).items():
        if value is None or value is False or isinstance(value, Path):
            continue
        words.append("--" + key.replace("_", "-"))
        if value is not True:
            several = isinstance(value, Sequence) and not isinstance(value, str)
            words += map(str, value if several else [value])
    return shlex.join(words)


def _machine() -> dict[str, Any]:
    packages = {name: version(name) for name in ("firedrake", "petsc4py", "numpy", "scipy")}
    return {
        "versions": {
            "mcsflow": mcsflow.__version__,
            "python": platform.python_version(),
            **packages,
        },
        "hardware": {
            "processor": _processor(),
            "cores": os.cpu_count(),
            "memory_gb": round(psutil.virtual_memory().total / 2**30, 1),
            "system": f"{platform.system()} {platform.machine()}",
        },
    }


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(models, platform.processor())
