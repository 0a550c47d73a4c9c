"""What many_ranks.py runs under MPI: three problems, and the traffic of one Krylov iteration."""

import time
from typing import Any
from unittest.mock import patch

import firedrake as fd
import fluids
import numpy as np
from petsc4py import PETSc

import mcsflow as mf
from mcsflow.solvers import krylov

COMM = fd.COMM_WORLD
ROUNDS = ("VecScatterBegin", "SFBcastBegin", "SFReduceBegin")  # in which neighbours exchange


def measure(size: int) -> dict[str, Any]:
    """Return the counts of Stokes flow on the paper's level `size`, and of two smaller flows."""
    row = _stokes(mf.paper.problem(mf.paper.mesh(size)))
    inertia = mf.solve(fluids.cavity(2**size * 3 // 4, 100)).report
    second = mf.solve(mf.paper.problem(mf.paper.mesh(size - 2)), order=2).report
    return row | {
        "Navier-Stokes": inertia.iterations,
        "newton_steps": inertia.newton_steps,
        "order 2": second.iterations,
    }


def _stokes(problem: mf.StokesProblem) -> dict[str, Any]:
    """Return the communication of one iteration, as counted between the KSP monitor's calls."""
    PETSc.Log.begin()
    solver, seen = mf.StokesSolver(problem), []
    report = solver.solve().report
    cycle = solver._steady.workspace.solver.linear.set_up.cycle.context
    whole = PETSc.Log.Event("steps")
    plain = krylov.create

    def counting(ksp: PETSc.KSP, step: int, residual: float) -> None:
        if seen:
            whole.end()
        sums = whole.getPerfInfo()
        rounds = sum(PETSc.Log.Event(name).getPerfInfo()["count"] for name in ROUNDS)
        # PETSc counts a message at both ends, but not each iteration's reduction for Ctrl-C.
        sizes = sums["numMessages"] / 2, sums["messageLength"] / 2, sums["numReductions"] + step
        seen.append((time.perf_counter(), rounds, *sizes))
        whole.begin()

    def watched(*arguments: Any) -> PETSc.KSP:
        ksp = plain(*arguments)
        ksp.setMonitor(counting)
        return ksp

    with patch.object(krylov, "create", watched):
        solver.solve()
    whole.end()
    each = np.subtract(seen[-1], seen[0]) / report.iterations
    names = "step_seconds", "rounds", "messages", "bytes", "reductions"
    smoother = cycle.patches
    layout = smoother.layout
    work = 6 * np.diff(layout.patches.start) + smoother.sweep.core_size**2  # in blocks
    stages = np.array(COMM.allgather([part.sum() for part in np.split(work, layout.stages[1:-1])]))
    return {
        "cells": report.cells,
        "Stokes": report.iterations,
        **dict(zip(names, np.max(COMM.allgather(each), axis=0), strict=True)),
        "stages": stages.shape[1],
        "sweep_imbalance": stages.max(axis=0).sum() / stages.sum(axis=1).mean(),
        "levels": cycle.coarse.pc.getMGLevels(),
    }
