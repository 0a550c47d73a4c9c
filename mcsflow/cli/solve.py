"""`mcsflow solve`."""

import math
import sys
from argparse import Namespace
from typing import Any

from mpi4py import MPI
from tqdm import tqdm

from mcsflow.cli.outputs import Outputs
from mcsflow.cli.problem import stated_problem
from mcsflow.common.errors import ConvergenceError, InputError
from mcsflow.flows.flow import Flow
from mcsflow.flows.saved import load_flow
from mcsflow.problems.problem import StokesProblem
from mcsflow.simulation.evolve import evolve
from mcsflow.simulation.solver import solve

_BAR = "{percentage:3.0f}%|{bar}| {n}/{total} steps, {elapsed} gone, {remaining} left{postfix}"


def run(arguments: Namespace, comm: MPI.Comm) -> None:
    outputs = Outputs(arguments, comm)
    problem = stated_problem(arguments, comm)
    options = {
        name: getattr(arguments, name) for name in ("method", "order", "solver", "rtol", "alpha")
    }
    given = {name: value for name, value in options.items() if value is not None}
    given["stabilise"] = {"auto": "auto", "on": True, "off": False}[arguments.stabilise]
    given["solver_parameters"] = arguments.solver_parameters
    if arguments.dt is None:
        flow = solve(problem, **given)
    else:
        flow = _follow(problem, arguments, given, outputs)
    try:
        outputs.write(flow, outputs.series + outputs.records + outputs.last)
    finally:
        if comm.rank == 0:
            print(flow, flush=True)


def _follow(
    problem: StokesProblem, arguments: Namespace, given: dict[str, Any], outputs: Outputs
) -> Flow:
    """The last flow of the run. If that stops early, the records are of its last good step."""
    comm = problem.mesh.comm
    dt = arguments.dt
    until = arguments.until
    flow = initial = arguments.resume and load_flow(arguments.resume, comm=comm)
    steps = evolve(
        problem, dt=dt, until=until, initial=initial, average_from=arguments.average_from, **given
    )
    done = len(initial.history.times) if initial and initial.time else 0
    left = math.ceil((until - (initial.time if initial else 0)) / dt - 1e-6)
    pause = 0.2 if sys.stderr.isatty() else 5  # A log file gets fewer lines.
    shown = {"bar_format": _BAR, "mininterval": pause, "miniters": 1, "disable": comm.rank > 0}
    try:
        with tqdm(steps, total=done + left, initial=done, **shown) as bar:
            for step, flow in enumerate(bar, done + 1):
                bar.set_postfix_str(f"t = {flow.time:.6g}", refresh=False)
                due = outputs.series * (step % (arguments.write_every or 1) == 0)
                due += outputs.records * (step % (arguments.checkpoint_every or 20) == 0)
                outputs.write(flow, due if step < done + left else [], quietly=True)
    except (ConvergenceError, InputError, KeyboardInterrupt):
        if flow is not initial:
            outputs.write(flow, outputs.records)
        raise
    return flow
