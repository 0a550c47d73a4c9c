"""The pressures of the Windkessels' capacitors in a flow that repeats.

The outlets are taken as circuits in parallel, under one pressure p: the vessel between them has no
losses. For each harmonic ω of the inflow Q, an outlet's flux and its capacitor's pressure are

    q = (p − far) / (proximal + z),    P = far + z q,    z = distal / (1 + i ω distal capacitance),

and Σ q = Q gives p. The far pressure has only the harmonic ω = 0.
"""

from collections.abc import Callable

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.common.parallel import warn
from mcsflow.discretisation import kernels
from mcsflow.physics.discrete import DiscreteProblem
from mcsflow.problems.conditions import Inflow, Opening, Outlet, Velocity

SAMPLES = 256  # of the inflow in a period. They give the mean of a half sine to 1e-4.
MISMATCH = 0.02  # of the inflow's range, between a period's ends: twice what a table may have


def periodic_capacitors(
    problem: DiscreteProblem, start: float, period: float, set_time: Callable[[float], object]
) -> np.ndarray:
    """Each outlet's P at the time `start`. `set_time` moves the data to a time. Collective."""
    circuits = problem.outlets.circuits()
    proximal, capacitance, distal, far = circuits.T
    for region in problem.model.regions_of(Opening):
        condition = region.condition
        if not isinstance(condition, Outlet) or not any(condition.circuit()[::2]):
            raise InputError(
                f"With period, every opening must be a Windkessel or a Resistance, and "
                f"{region.label} has a given pressure: make it one that resists, or give the "
                "Windkessels their start."
            )
    rates = np.empty(SAMPLES + 1)
    for i, time in enumerate(np.linspace(start, start + period, SAMPLES + 1).tolist()):
        set_time(time)
        rates[i] = _inflow(problem, time)
    set_time(start)
    if abs(rates[-1] - rates[0]) > MISMATCH * np.ptp(rates):
        warn(
            problem.comm,
            f"The inflow is {rates[0]:g} at the time {start:g}, and {rates[-1]:g} a period later, "
            "so the Windkessels do not start in a periodic state: check the period.",
        )
    harmonics = np.fft.rfft(rates[:-1], norm="forward")[:, None]
    omega = 2 * np.pi / period * np.arange(len(harmonics))[:, None]
    far = np.where(omega == 0, far, 0)
    z = distal / (1 + 1j * omega * distal * capacitance)
    admittances = 1 / (proximal + z)
    driving = harmonics + (admittances * far).sum(axis=1, keepdims=True)
    pressure = driving / admittances.sum(axis=1, keepdims=True)
    capacitors = far + z * admittances * (pressure - far)
    return np.fft.irfft(capacitors, SAMPLES, axis=0, norm="forward")[0]


def _inflow(problem: DiscreteProblem, time: float) -> float:
    """The volume that the Inflow and Velocity conditions bring in unit time."""
    model = problem.model
    inflow = 0.0
    for region in model.regions:
        if isinstance(region.condition, Inflow):
            inflow += region.condition.rate_at(time)
        elif isinstance(region.condition, Velocity):
            x = problem.dofs.interpolant(region.data, region.facets, model.quadrature_degree)
            outflow = kernels.flux_weight() * problem.topology.sense(region.facets) @ x[:, 0]
            inflow -= problem.comm.allreduce(outflow)
    return inflow
