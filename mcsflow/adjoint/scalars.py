"""The scalars in the Lagrangian: their equations, their fluxes and their diffusivities."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np

from mcsflow.adjoint.lagrangian import Lagrangian
from mcsflow.adjoint.results import on_facets
from mcsflow.adjoint.rows import through_rows
from mcsflow.adjoint.samples import add_samples, changes
from mcsflow.adjoint.solved import Pass, Solved
from mcsflow.adjoint.weights import Kind, Result
from mcsflow.flows.flow import pieces_of
from mcsflow.physics.roots import with_finite_derivative
from mcsflow.transport import forms
from mcsflow.transport.system import Group
from mcsflow.transport.terms import ScalarTerms, diffusivity_of


def groups_backwards(solved: Solved) -> Iterator[Group]:
    """The groups in the reverse order of their solves."""
    if solved.scalars:
        system = solved.scalars.system
        yield from filter(None, reversed((system.active, *system.passive)))


def set_wind(solved: Solved, group: Group) -> fd.Function:
    """Give the wind the velocity that has carried this group. A passive one had all of it."""
    assert solved.scalars is not None
    system = solved.scalars.system
    if group is system.active:
        return solved.dofs.velocity(solved.x, system.wind)
    solved.flow.velocity.dat.copy(system.wind.dat)
    return system.wind


def add_scalars(work: Pass) -> None:
    """Add −Σ μ · S and the scalars' fluxes. Collective."""
    lagrangian = work.lagrangian
    solved = work.solved
    for group in groups_backwards(solved):
        assert solved.scalars is not None
        wind = set_wind(solved, group)
        lagrangian.follow(wind, work.flow.is_needed or lagrangian.follows(solved.flow.velocity))
        for terms in group.members:
            _add_scalar(work, terms)
        if (by_wind := lagrangian.take(wind)) is None:
            continue
        if group is solved.scalars.system.active:
            work.flow.add_velocity(by_wind)
        elif solved.linearisation is None:
            lagrangian.add_derivative(solved.flow.velocity, by_wind)
        else:
            work.weights.add(Result(Kind.VELOCITY), by_wind)


def _add_scalar(work: Pass, terms: ScalarTerms) -> None:
    lagrangian = work.lagrangian
    space = terms.space
    name = terms.model.name
    T = terms.model.field
    kappa = terms.kappa
    is_changing = changes(lagrangian, *(scalar for _, scalar in terms.model.diffusivity))
    lagrangian.follow(kappa.value, is_changing)
    lagrangian.follow(kappa.spread, is_changing and space.order > 1)
    if (by_carried := work.weights.of(Kind.CARRIED, name)) is not None:
        weights = on_facets(space.topology, pieces_of(work.solved.flow), by_carried)
        outflow = terms.outflow_form(space.dofs.spaces.on_facets(weights))
        lagrangian.add(with_finite_derivative(outflow))
    if (multiplier := work.multipliers.scalars.get(name)) is not None:
        psi = space.function(-multiplier, "multiplier")
        lagrangian.add(forms.advection(space, terms.wind, T, psi))
        lagrangian.add(forms.diffusion(space, kappa, T, psi))
        for term in terms.local_terms:
            lagrangian.add(fd.action(term.form, psi))
        assert work.solved.scalars is not None
        if (step := work.solved.scalars.step) is not None:
            history = space.function(step.scalar_history[name], "history")
            lagrangian.add((fd.Constant(step.shift) * T - history) * psi * space.dx())
            work.add_to_history(Kind.SCALAR, name, space.moments(multiplier))
    if is_changing:
        _add_diffusivity(lagrangian, terms)


def _add_diffusivity(lagrangian: Lagrangian, terms: ScalarTerms) -> None:
    kappa = terms.kappa
    if (by_value := lagrangian.take(kappa.value)) is None:
        return
    weights = by_value[kappa.value.cell_node_map().values]
    if (by_spread := lagrangian.take(kappa.spread)) is not None:
        both = np.column_stack([weights, by_spread])
        scales = terms.samples.mean(axis=1)
        weights = through_rows(
            lambda samples: np.column_stack(diffusivity_of(samples)), terms.samples, both, scales
        )
    for cells, scalar in terms.model.diffusivity:
        own = np.zeros_like(weights)
        own[cells] = weights[cells]
        add_samples(lagrangian, scalar, own)


def defect(work: Pass, group: Group) -> np.ndarray | None:
    """The derivative by the group's values, whose fields are followed, or None for zero."""
    space = group.space
    values = np.zeros((space.count, len(group.members), space.size))
    is_zero = True
    for i, terms in enumerate(group.members):
        field = terms.model.field
        if (by_field := work.lagrangian.take(field)) is not None:
            values[:, i] += by_field[field.cell_node_map().values] @ space.to_quadratic.T
        if (by_values := work.weights.of(Kind.SCALAR, terms.model.name)) is not None:
            values[:, i] += by_values
        is_zero = is_zero and by_field is None and by_values is None
    return None if is_zero else values
