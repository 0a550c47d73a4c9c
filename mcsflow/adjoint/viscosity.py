"""The chain rule from ν back to the user's viscosity, and through a law to the flow."""

import numpy as np
import ufl
from ufl.checks import is_cellwise_constant

from mcsflow.adjoint.lagrangian import Lagrangian
from mcsflow.adjoint.refusal import cannot_differentiate
from mcsflow.adjoint.samples import add_centres, add_samples, add_volumes, changes
from mcsflow.adjoint.solved import Pass
from mcsflow.adjoint.weights import Kind, Result
from mcsflow.common.coefficients import functions_in, is_on_quadrature_points
from mcsflow.discretisation.matrices import divided
from mcsflow.discretisation.reference import INNER
from mcsflow.physics.coefficient_derivatives import scatter
from mcsflow.physics.shear_thinning import ShearThinning
from mcsflow.problems.model import Model


def follow(work: Pass) -> None:
    """Follow those Functions of ν that can change."""
    lagrangian = work.lagrangian
    data = work.linearisation.data
    scalars = [scalar for _, scalar in data.model.viscosity]
    has_law = data.model.has_law
    follows_flow = work.flow.is_needed or lagrangian.moves or work.earlier is not None
    if not (changes(lagrangian, *scalars) or (has_law and follows_flow)):
        return
    is_level = not has_law and all(map(is_cellwise_constant, scalars))
    for f in functions_in([data.nu.mean if is_level else data.nu.expression]):
        lagrangian.follow(f)


def add_viscosity(work: Pass) -> None:
    """Take the derivative by ν out of the Lagrangian, and pass it on. Collective."""
    lagrangian = work.lagrangian
    data = work.linearisation.data
    law = work.linearisation.law
    if not lagrangian.follows(data.nu.mean):
        return
    by_log = np.zeros_like(data.nu.samples)
    for f, chain in data.nu.derivatives().items():
        if (entries := lagrangian.take(f)) is not None:
            by_log += np.einsum("cnk,cn->ck", chain, entries[f.cell_node_map().values])
    add_law(lagrangian, data.model, law.rates if law else None, 2 * by_log / data.nu.samples)
    if law is not None:
        _add_shear_rates(work, law, by_log * law.exponents)


def add_law(
    lagrangian: Lagrangian, model: Model, rates: np.ndarray | None, weights: np.ndarray
) -> None:
    """Add Σ weights · the viscosity at the samples, where a law has these fixed shear rates."""
    dofs = lagrangian.dofs
    for cells, scalar in model.viscosity:
        if not changes(lagrangian, scalar):
            continue
        own = np.zeros_like(weights)
        own[cells] = weights[cells]
        if rates is None:
            add_samples(lagrangian, scalar, own)
        elif is_on_quadrature_points(scalar):
            for rate, column in zip(rates.T, own.T, strict=True):
                at_rate = ufl.replace(scalar, {model.shear_rate: dofs.spaces.on_cells(rate)})
                add_centres(lagrangian, at_rate, column)
        else:
            at_rates = ufl.replace(scalar, {model.shear_rate: dofs.from_samples(rates)})
            add_samples(lagrangian, at_rates, own)


def _add_shear_rates(work: Pass, law: ShearThinning, by_log_rates: np.ndarray) -> None:
    """A rate is √(2 s), or at the floor a multiple of the typical rate."""
    dofs = work.dofs
    flow = work.flow
    by_squares = np.where(law.is_floored, 0, divided(by_log_rates, 2 * law.strain.squares))
    by_log_typical = dofs.comm.allreduce(by_log_rates[law.is_floored].sum())
    by_log_typical += (work.weights.of(Kind.SHEAR_RATE) or 0.0) * law.typical.value
    half_gradients = law.measure.half_gradients(flow.x)
    flow.by_unknowns += scatter(dofs, half_gradients, 2 * by_squares)
    if by_log_typical:
        flow.by_unknowns += by_log_typical * law.typical.log_gradient(half_gradients)
        by_squares += _add_typical_rate(work, law, by_log_typical)
    if not (work.lagrangian.moves or work.motions.condenses or _has_own_method(work)):
        return
    on_cells = flow.on_cells()
    expansion = law.measure.expansion(flow.x, on_cells, by_squares)
    unfolding = work.motions.unfolding
    unfolding.add(expansion.tensor, expansion.left, on_cells)
    add_volumes(work.lagrangian, expansion.volumes)
    if work.motions.condenses:
        flow.by_inner += unfolding.product(expansion.tensor, expansion.left, True)[:, INNER]


def _has_own_method(work: Pass) -> bool:
    return not work.linearisation.data.method.is_built_in


def _add_typical_rate(work: Pass, law: ShearThinning, by_log: float) -> np.ndarray | float:
    """Add its change with all but the flow, and return the derivative by the squares s."""
    typical = law.typical
    step = work.linearisation.equations.step
    if typical.is_mean:
        volumes = work.dofs.topology.volumes
        means = law.strain.squares.mean(axis=1)
        add_volumes(work.lagrangian, by_log / 2 * (means / typical.energy - 1 / typical.volume))
        return by_log / 2 * volumes[:, None] / work.dofs.samples / typical.energy
    if step and typical.value == step.shear_rate > 0:
        if work.earlier is not None:
            work.earlier.add(Result(Kind.SHEAR_RATE), by_log / typical.value)
    elif typical.is_rigid and work.lagrangian.moves:
        raise cannot_differentiate(
            "a law by the mesh, where the fluid moves almost rigidly", "use a constant viscosity"
        )
    return 0.0
