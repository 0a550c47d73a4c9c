"""The state from which a run starts."""

import math
import uuid
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from mcsflow.common.coefficients import expression, number
from mcsflow.common.errors import InputError
from mcsflow.common.parallel import refuse
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.flows.averages import Averages
from mcsflow.flows.flow import Flow, run_of, unknowns_of
from mcsflow.flows.run import Run
from mcsflow.meshes.topology import Topology
from mcsflow.physics.discrete import DiscreteProblem
from mcsflow.physics.outlets import Outlets
from mcsflow.physics.periodic_start import periodic_capacitors
from mcsflow.physics.time_step import TimeLevel
from mcsflow.problems.conditions import Windkessel
from mcsflow.solvers.projection import divergence_free


def first_run(
    problem: DiscreteProblem,
    initial: Any,
    average_from: float | None,
    period: float | None,
    clock: Any,
) -> Run:
    """The run that starts from None, a velocity, or a Flow on the problem's mesh. Collective.

    `clock` is the user's Constant for the time, or None.
    """
    outlets = problem.outlets
    if (run := resumed_run(initial, problem.dofs)) is None:
        x = _unknowns(problem, initial)
        run = fresh_run(x, problem.dofs.velocity(x), problem.topology)
    charged = run.charged
    now = run.levels[0].time
    periodic = None if period is None else _periodic(problem, charged, now, period, clock)
    levels = tuple(_with_outlets(level, outlets, charged, periodic) for level in run.levels)
    run = replace(run, levels=levels, capacitors=outlets.with_capacitors)
    dissipation = float(initial.dissipation) if isinstance(initial, Flow) else 0.0
    return replace(averaged_from(run, average_from), dissipation=dissipation)


def fresh_run(x: np.ndarray, velocity: fd.Function, topology: Topology) -> Run:
    """The run that has the unknowns x, and their `velocity`, at the time 0. Collective."""
    name = topology.comm.bcast(uuid.uuid4().hex)
    return Run(name, (TimeLevel(0.0, x, {}),), 0.0, Averages.starting(0.0, topology, velocity))


def resumed_run(initial: Any, dofs: FacetDofs) -> Run | None:
    """The run of the initial flow, if there is one."""
    run = run_of(initial) if isinstance(initial, Flow) else None
    if run is None:
        return None
    if initial.report.order != dofs.order:
        raise InputError(
            f"The run was of order {initial.report.order}: go on with that, or start a new run "
            "from initial.velocity."
        )
    if initial.boundaries != sorted(
        dofs.topology.boundaries, key=lambda t: (isinstance(t, str), t)
    ):
        raise InputError(
            f"The initial flow's mesh has other boundaries, {initial.boundaries}, than this one: "
            "load the mesh with the same tags, or start afresh."
        )
    return run


def averaged_from(run: Run, since: float | None) -> Run:
    """The run whose averages begin at that time. None leaves them as they are."""
    averages = run.averages
    now = run.levels[0].time
    if since is None or _is_same_time(since, averages.since):
        return run
    if _is_same_time(since, now):
        since = now
    if since < now:
        raise InputError(
            f"average_from is {since:g}, and the run goes on from {now:g} with averages "
            f"from {averages.since:g}: give that time or a later one than now, or leave it out."
        )
    return replace(run, averages=averages.restarted(since))


def _is_same_time(first: float, second: float) -> bool:
    """Whether they differ only as a sum of steps does from its decimal value."""
    return math.isclose(first, second, rel_tol=1e-12)


def _periodic(
    problem: DiscreteProblem, charged: Collection[str], now: float, period: float, clock: Any
) -> np.ndarray | None:
    """The capacitors' pressures in the periodic flow, or None if each has a pressure already."""
    outlets = problem.outlets
    period = number(period, "period")
    if period <= 0:
        raise InputError(f"period is {period:g}: give the positive time of one cycle.")
    if not outlets.with_capacitors:
        raise InputError("period sets the start of Windkessels, and there is none: leave it out.")
    if not any(
        isinstance(condition, Windkessel) and condition.start is None and key not in charged
        for key, condition in zip(outlets.keys, outlets.conditions, strict=True)
    ):
        return None
    set_time = (lambda _: None) if clock is None else clock.assign
    return periodic_capacitors(problem, now, period, set_time)


def _with_outlets(
    level: TimeLevel, outlets: Outlets, charged: Collection[str], periodic: np.ndarray | None
) -> TimeLevel:
    """The level with the pressures of the start at each outlet, unless its capacitor is charged."""
    fresh = zip(outlets.keys, outlets.at_start(level.unknowns, periodic).tolist(), strict=True)
    pressures = {key: level.outlets[key] if key in charged else pair for key, pair in fresh}
    return replace(level, outlets=pressures)


def _unknowns(problem: DiscreteProblem, initial: Any) -> np.ndarray:
    topology = problem.topology
    if initial is None:
        return problem.dofs.zeros()
    if isinstance(initial, Flow):
        return unknowns_of(initial, problem.dofs)
    velocity = expression(initial, (3,), "The initial velocity", topology.mesh)
    every = np.arange(topology.facets.owned)
    x = problem.dofs.interpolant(velocity, every, problem.model.quadrature_degree, interior=True)
    wrong = topology.facet_cell[~np.isfinite(x).all(axis=1)]
    refuse(
        topology.comm,
        f"The initial velocity is NaN or infinite {topology.where(wrong[0])}: make it finite."
        if len(wrong)
        else None,
    )
    return divergence_free(problem, x)
