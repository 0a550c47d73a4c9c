"""`mcsflow solve` computes a flow, steady or in time, and writes its outputs."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI
from tqdm import tqdm

from mcsflow.adaptivity.loop import adapt
from mcsflow.backend.progress import log
from mcsflow.cli.inputs import chosen_mesh
from mcsflow.cli.outputs import Outputs
from mcsflow.cli.problem import stated_problem
from mcsflow.common.errors import ConvergenceError, InputError
from mcsflow.common.interrupts import stopping_in_order
from mcsflow.flows.flow import Flow
from mcsflow.flows.saved import load_flow, transferred
from mcsflow.problems.problem import StokesProblem, model_of
from mcsflow.simulation.evolve import evolve
from mcsflow.simulation.solver import solve
from mcsflow.solvers.step_control import step_count, whole_steps

_BAR = "{percentage:3.0f}%|{bar}| {n}/{total} time steps, {elapsed} gone, {remaining} left{postfix}"
_TERMINAL_REFRESH = 0.2  # seconds between two updates of the progress bar
_LOG_REFRESH = 5.0  # longer, since in a log file each update takes a line


def run(arguments: Namespace, comm: MPI.Comm) -> None:
    outputs = Outputs(arguments, comm)
    make_problem = stated_problem(arguments, comm)
    log.info("reading %s", arguments.mesh)
    mesh = chosen_mesh(arguments, comm)
    options = {
        name: getattr(arguments, name) for name in ("method", "order", "solver", "rtol", "alpha")
    }
    given = {name: value for name, value in options.items() if value is not None}
    given["stabilise"] = {"auto": "auto", "on": True, "off": False}[arguments.stabilise]
    given["solver_parameters"] = arguments.solver_parameters
    if arguments.adapt is not None:
        outputs.check_mesh(mesh)
        flows = adapt(
            make_problem, mesh, tolerance=arguments.adapt, max_cells=arguments.max_cells, **given
        )
        _adapt(flows, arguments.adapt, outputs)
    elif arguments.dt is None:
        _finish(_steady(lambda: solve(make_problem(mesh), **given), outputs), outputs)
    else:
        problem = make_problem(mesh)
        with stopping_in_order(comm):
            _finish(_follow(problem, arguments, given, outputs), outputs)


def _finish(flow: Flow, outputs: Outputs) -> None:
    try:
        files = outputs.series + outputs.records + outputs.saved + outputs.meshes
        outputs.write(flow, files + outputs.pictures)
    finally:
        if outputs.comm.rank == 0:
            print(flow, flush=True)


def _adapt(flows: Iterator[Flow], tolerance: float, outputs: Outputs) -> None:
    """Write the last flow that is solved, also if the loop stops short of the tolerance."""
    flow = _steady(lambda: next(flows), outputs)
    try:
        for flow in flows:  # noqa: B007
            pass
    except (ConvergenceError, InputError, KeyboardInterrupt):
        log.info("stopping at the mesh of %s cells", f"{flow.report.cells:,}")
        _finish(flow, outputs)
        raise
    _finish(flow, outputs)
    if flow.error_estimate > tolerance:
        raise ConvergenceError(
            f"The results are those of the last mesh, and miss --adapt {tolerance:g}: allow more "
            "cells or memory, or try --order 2."
        )


def _steady(solved: Callable[[], Flow], outputs: Outputs) -> Flow:
    """Solve for the steady flow. If that fails, write the last iterate to the files that mark it.

    A picture would carry no such mark, so none is drawn.
    """
    try:
        return solved()
    except ConvergenceError as error:
        if error.flow is None:
            raise
        files = outputs.series + outputs.saved
        names = " and ".join(str(path) for _, path in files)
        try:
            outputs.write(error.flow, files)
            note = f"The last iterate is in {names}, marked as unconverged."
        except InputError as failure:
            note = str(failure)
        if not files:
            note = "To keep the last iterate, give -o NAME.h5 or -o NAME.pvd."
        raise ConvergenceError(f"{error} {note}", error.reason, error.history) from error


def _follow(
    problem: StokesProblem, arguments: Namespace, given: dict[str, Any], outputs: Outputs
) -> Flow:
    """Run in time, and return the last flow. A run that stops early writes its last good one."""
    comm = problem.mesh.comm
    dt = arguments.dt
    until = arguments.until
    initial = None
    if arguments.resume:  # On other cells, `evolve` would drop the run's averages and history.
        initial = transferred(load_flow(arguments.resume, comm=comm), model_of(problem).topology)
    given = given | {n: getattr(arguments, n) for n in ("average_from", "period", "tolerance")}
    flows = evolve(problem, dt=dt, until=until, initial=initial, **given)
    start = initial.time if initial else 0.0
    done = len(initial.history.times) if initial and start else 0
    if arguments.tolerance:  # Then the multiples of dt are counted, and not the steps between.
        done = whole_steps(start, dt)
        start = done * dt
    total = done + step_count(start, until, dt)
    pause = _TERMINAL_REFRESH if sys.stderr.isatty() else _LOG_REFRESH
    shown = {"bar_format": _BAR, "mininterval": pause, "miniters": 1, "disable": comm.rank > 0}
    flow: Any = initial
    try:
        with tqdm(total=total, initial=done, **shown) as bar:
            counted = 0
            for flow in flows:
                bar.set_postfix_str(f"t = {flow.time:.6g}", refresh=False)
                reached = total - done if flow.time == until else whole_steps(flow.time - start, dt)
                bar.update(reached - counted)
                if counted < reached < total - done:
                    outputs.write(flow, outputs.due_after(done + reached), quietly=True)
                counted = reached
    except (ConvergenceError, InputError, KeyboardInterrupt):
        if flow is not initial:
            log.info("stopping at the time %g", flow.time)
            outputs.write(flow, outputs.records)
        raise
    return flow
