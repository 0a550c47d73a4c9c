"""`mcsflow paper` computes the paper's error tables and convergence plot."""

import json
from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

from mcsflow.backend.progress import log
from mcsflow.common.files import replacing, writable
from mcsflow.common.parallel import on_root
from mcsflow.output.figures import save_figure
from mcsflow.paper.convergence import convergence_plot
from mcsflow.paper.rows import Row, compute_row
from mcsflow.paper.tabulate import error_tables


def run(arguments: Namespace, comm: MPI.Comm) -> None:
    names = [Path(arguments.out, f"convergence.{ending}") for ending in ("png", "pdf")]
    pictures = on_root(comm, lambda: [writable(name) for name in names]) or []
    record = on_root(comm, lambda: None if arguments.json is None else writable(arguments.json))
    rows: list[Row] = []
    try:
        # Small levels first, so that the peak memory so far belongs to the level at hand.
        for level in arguments.levels:
            for method in [arguments.method] if arguments.method else ["hdg", "mcs"]:
                log.info("%s on level %d", method.upper(), level)
                rows.append(compute_row(method, level, comm, arguments.solver_parameters))
                on_root(comm, lambda: _record(rows, record))
        on_root(comm, lambda: _draw(rows, pictures))
    finally:
        if rows and comm.rank == 0:
            print(error_tables(rows), flush=True)


def _record(rows: list[Row], path: Path | None) -> None:
    if path:
        with replacing(path) as file:
            file.write(f"{json.dumps(rows, indent=2)}\n".encode())


def _draw(rows: list[Row], paths: list[Path]) -> None:
    figure = convergence_plot(rows)
    for path in paths:
        log.info("writing %s", path)
        save_figure(figure, path)
