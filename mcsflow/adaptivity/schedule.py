"""How many cells the next mesh should have, and how many it may have."""

import math
from collections.abc import Sequence

import numpy as np

from mcsflow.adaptivity.estimate import Estimate, cells_needed
from mcsflow.common.errors import InputError
from mcsflow.discretisation.orders import ORDERS
from mcsflow.flows.flow import Flow
from mcsflow.solvers.capacity import Capacity

GROWTH = 3.0
"""A mesh aims at this many times the cells of the last. Then all solves together cost 1.5 times the
last one. A larger step would trust a coarse estimate too far."""

MOST_GROWTH = 4.0
"""The step that should meet the tolerance may be this large, since a short one after it is dear."""

LEAST_GROWTH = 1.5
"""A mesh aims at no fewer than this many times the cells of the last. Mmg leaves most edges alone
if their size is to change by less."""

SURE_GROWTH = 1.2
"""Each aim is at least this many times the last aim, so the loop ends even if Mmg falls short."""

MARGIN = 1.2
"""The last mesh aims at this many times the cells that should just do, to save one more solve."""

SLOWEST = 0.7
"""The error is taken to fall at no less than this share of its rate for a smooth flow. At a
re-entrant edge, regular cells of order 2 reach about 0.8 of it."""

BASELINE = 2.5
"""The rate is measured over at least this factor in the cells. A short step shows mostly chance."""

MEMORY_MARGIN = 2.0
"""A solve must fit this many times, since the new mesh, Newton's method and scalars come on top."""

MEMORY_STEP = 0.8
"""The count of cells is lowered by this factor until it fits."""


def next_count(estimate: Estimate, history: Sequence[tuple[int, float]], tolerance: float) -> float:
    """Return the next step towards the cells that the tolerance needs. Short steps come first.

    `history` has the cells and the error of each mesh so far. The first mesh may be fine in the
    wrong places, so its successor may be smaller. On later ones the error goes on at its last rate.
    """
    cells, error = history[-1]
    if len(history) == 1:
        needed = max(MARGIN * cells_needed(estimate, tolerance), cells / GROWTH)
    else:
        rate = estimate.power / (3 * estimate.exponent)
        if smaller := [entry for entry in history if BASELINE * entry[0] <= cells]:
            earlier_cells, earlier_error = smaller[-1]
            seen = math.log(earlier_error / error) / math.log(cells / earlier_cells)
            rate = float(np.clip(seen, SLOWEST * rate, rate))
        needed = cells * max(MARGIN * (error / tolerance) ** (1 / rate), LEAST_GROWTH)
    if needed <= MOST_GROWTH * cells:
        return needed
    return float(np.clip(needed / GROWTH, LEAST_GROWTH * cells, GROWTH * cells))


def cells_that_fit(flow: Flow, count: float) -> float:
    """Return the most cells for a solve like this flow's, or inf if `count` fit. Collective."""
    report = flow.report
    comm = flow.mesh.comm
    most = count
    while most >= 1:
        own = math.ceil(MEMORY_MARGIN * most / comm.size)
        capacity = Capacity(comm, own, ORDERS[report.order], own if report.stabilised else None)
        try:
            capacity.check(factorises=report.solver == "direct")
            break
        except InputError:
            most *= MEMORY_STEP
    return math.inf if most == count else most
