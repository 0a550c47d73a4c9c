"""The outlets in the Lagrangian: their equations, their capacitors and the power that they take."""

import numpy as np

from mcsflow.adjoint.lagrangian import Lagrangian
from mcsflow.adjoint.motion import Motion
from mcsflow.adjoint.rows import through_rows
from mcsflow.adjoint.samples import add_number
from mcsflow.adjoint.solved import Pass
from mcsflow.adjoint.weights import Kind, Weights
from mcsflow.physics.outlets import Outlets, Relation
from mcsflow.problems.conditions import Windkessel


def add_outlets(work: Pass, wind: Motion, by_power: float) -> None:
    """Add −λ·Q P − λ_P (P − offset − R q), the capacitors P − proximal · q, and the power."""
    equations = work.linearisation.equations
    outlets = equations.problem.outlets
    relation = equations.relation
    step = equations.step
    if not len(outlets):
        return
    multipliers = work.multipliers.flow or equations.problem.zeros()
    by_capacitors = capacitor_weights(outlets, work.weights)
    work.outlets = by_capacitors - multipliers.outlets - outlets.fluxes(multipliers.kinematic)
    by_fluxes = relation.resistance * multipliers.outlets - relation.proximal * by_capacitors
    outlets.add_forces(by_fluxes, work.flow.by_unknowns)
    power, gradient = outlets.power(relation, wind.x)
    wind.by_unknowns += by_power * gradient
    fluxes = outlets.fluxes(work.flow.x)
    of_wind = outlets.fluxes(wind.x)

    def parts(data: np.ndarray) -> np.ndarray:
        r = Relation.of(data[:, :4], step.shift if step else 0.0, data[:, 4])
        powers = (r.offset - r.far + r.resistance * of_wind) * of_wind
        return np.column_stack([r.offset + r.resistance * fluxes, -r.proximal * fluxes, powers])

    history = step.capacitor_history if step else np.zeros(len(outlets))
    by_powers = np.full(len(outlets), by_power if power else 0.0)
    weights = np.column_stack([multipliers.outlets, by_capacitors, by_powers])
    by_data = through_rows(parts, np.column_stack([outlets.circuits(), history]), weights)
    _add_circuits(work.lagrangian, outlets, by_data[:, :4])
    for key, weight in zip(outlets.keys, by_data[:, 4], strict=True):
        work.add_to_history(Kind.CAPACITOR, key, weight)


def capacitor_weights(outlets: Outlets, weights: Weights) -> np.ndarray:
    return np.array([weights.of(Kind.CAPACITOR, key) or 0.0 for key in outlets.keys])


def add_start(
    lagrangian: Lagrangian, outlets: Outlets, x: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Add Σ weights · the capacitors' pressures of `at_start`, and return the derivative by x."""
    weights = weights.copy()
    for i, condition in enumerate(outlets.conditions):
        if isinstance(condition, Windkessel) and condition.start is not None:
            add_number(lagrangian, condition.start, weights[i])
            weights[i] = 0
    fluxes = outlets.fluxes(x)

    def capacitors(data: np.ndarray) -> np.ndarray:
        return Relation.of(data[:, :4], 0.0, 0.0).capacitors(data[:, 4])

    by_data = through_rows(capacitors, np.column_stack([outlets.circuits(), fluxes]), weights)
    _add_circuits(lagrangian, outlets, by_data[:, :4])
    by_unknowns = np.zeros_like(x)
    outlets.add_forces(by_data[:, 4], by_unknowns)
    return by_unknowns


def _add_circuits(lagrangian: Lagrangian, outlets: Outlets, weights: np.ndarray) -> None:
    for condition, own in zip(outlets.conditions, weights, strict=True):
        for name, weight in zip(condition.circuit_names, own, strict=True):
            if name:
                add_number(lagrangian, getattr(condition, name), weight)
