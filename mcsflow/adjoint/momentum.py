"""The flow's equations in the Lagrangian: Σ terms(u; v) − (f, v), and the constraints.

The test function v is −λ, plus what the results ask for. The dissipation tests its terms with the
flow itself. A term needs nothing here but its form.
"""

from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl

from mcsflow.adjoint import boundary_values, coefficients, outlets, viscosity
from mcsflow.adjoint.lagrangian import DERIVED
from mcsflow.adjoint.motion import Motion
from mcsflow.adjoint.refusal import cannot_differentiate
from mcsflow.adjoint.results import add_results
from mcsflow.adjoint.rules import with_fixed_rules
from mcsflow.adjoint.samples import add_areas, add_number
from mcsflow.adjoint.solved import Pass
from mcsflow.adjoint.weights import Kind, Result
from mcsflow.common.coefficients import functions_in
from mcsflow.discretisation.derived import Derived
from mcsflow.discretisation.divergence import add_gradient, negative_divergence
from mcsflow.discretisation.forms import inside
from mcsflow.discretisation.operators.base import Action, CellOperator
from mcsflow.flows.postprocess import DISSIPATING
from mcsflow.physics.roots import with_finite_derivative
from mcsflow.physics.term import Term
from mcsflow.physics.terms import terms_at


def add_flow(work: Pass) -> None:
    """Add all of the Lagrangian but the scalars' part, and apply the chain rules. Collective."""
    equations = work.linearisation.equations
    flow = wind = work.flow
    if equations.step and equations.step.wind is not None:
        wind = Motion(work.motions, equations.step.wind, work.earlier is not None)
    work.lagrangian.follow(Derived.WIND, wind.is_needed)
    viscosity.follow(work)
    coefficients.follow(work)

    test = _test_function(work)
    by_power = _add_terms(work, test, wind)
    outlets.add_outlets(work, wind, by_power)
    if test:
        _add_loads(work, test)
        test.derivative()
    wind.add_velocity(work.lagrangian.take(Derived.WIND))
    if wind is not flow and equations.convects and wind.is_needed:
        work.add_to_wind(wind.derivative())

    viscosity.add_viscosity(work)
    by_unknowns = flow.derivative()
    if flow.is_followed:
        boundary_values.add_boundary_values(work, by_unknowns)
    coefficients.add_coefficients(work)


def _test_function(work: Pass) -> Motion | None:
    """Add the results and the continuity equation, and return v, or None if that is zero."""
    topology = work.dofs.topology
    unknowns, inner = add_results(work)
    if (multipliers := work.multipliers.flow) is not None:
        unknowns -= multipliers.kinematic
        add_gradient(topology, -multipliers.pressure, work.flow.by_unknowns)
        work.pressure -= negative_divergence(topology, multipliers.kinematic)
    is_zero = inner is None and not topology.comm.allreduce(bool(unknowns.any()))
    return None if is_zero else Motion(work.motions, unknowns, inner=inner)


def _add_terms(work: Pass, test: Motion | None, wind: Motion) -> float:
    """Add all terms, and return the derivative by the power that the backflow term counts.

    The convection comes first, since that power holds the dissipation of the others.
    """
    pairs = _terms_with_operators(work)
    for term, operator in pairs:
        if test and term.role not in DISSIPATING:
            _add_term(work, term, operator, test, 0.0)
    by_power = _add_backflow(work, wind) if work.linearisation.equations.convects else 0.0
    by_dissipation = work.weights.of(Kind.DISSIPATION) or 0.0
    if wind is work.flow:
        by_dissipation += by_power
    elif by_power and work.earlier is not None:
        work.earlier.add(Result(Kind.DISSIPATION), by_power)
    if test or by_dissipation:
        test = test or Motion(work.motions, work.dofs.zeros())
        for term, operator in pairs:
            if term.role in DISSIPATING:
                _add_term(work, term, operator, test, by_dissipation)
    return by_power


def _terms_with_operators(work: Pass) -> list[tuple[Term, Action | None]]:
    """A drag that is zero everywhere has no terms in the equations, but has a derivative."""
    linearisation = work.linearisation
    data = linearisation.data
    operators = (summand.operator for summand in linearisation.block.summands)
    pairs: list[tuple[Term, Action | None]] = [*zip(linearisation.terms, operators, strict=True)]
    if data.materials.drag is None and work.lagrangian.follows(Derived.DRAG):
        materials = replace(data.materials, drag=np.zeros_like(work.pressure))
        present = [type(term) for term in linearisation.terms]
        terms = terms_at(replace(data, materials=materials))
        pairs += [(term, None) for term in terms if type(term) not in present]
    return pairs


def _add_term(
    work: Pass, term: Term, operator: Action | None, test: Motion, by_dissipation: float
) -> None:
    """Add R(u; v + by_dissipation · u)."""
    flow = work.flow
    if isinstance(operator, CellOperator) and _suits_operator(work, term, test):
        _add_by_operator(work, operator, test.x, by_dissipation)
        return
    form = term.form
    _check_coefficients(work, term)
    factors = work.dofs.spaces.factors_of(form)
    if isinstance(form, ufl.Form):
        u = flow.on(factors)
        v = test.on(factors)
        if by_dissipation:
            v = v + fd.Constant(by_dissipation) * u  # += would write into the Function.
        values = dict(zip(form.arguments(), (v, u), strict=True))
        work.lagrangian.add(with_finite_derivative(ufl.replace(with_fixed_rules(form), values)))
        return
    unfolding = work.motions.unfolding
    right = flow.on_cells(factors)
    left = test.on_cells(factors) + by_dissipation * right
    unfolding.add(form, left, right)
    if flow.is_needed:
        forces = unfolding.product(form, right)
        flow.add_on_cells(factors, unfolding.product(form, left, True) + by_dissipation * forces)
        test.add_on_cells(factors, forces)


def _suits_operator(work: Pass, term: Term, test: Motion) -> bool:
    """Whether a term of the method changes only with the flow, and with one ν on each cell."""
    is_of_method = term.space == work.dofs.spaces.kinematic and term.scales_with_viscosity
    if not is_of_method or work.lagrangian.moves or test.inner is not None:
        return False
    nu = term.data.nu
    return not any(
        work.lagrangian.follows(f) for f in functions_in([nu.expression]) if f is not nu.mean
    )


def _add_by_operator(
    work: Pass, operator: CellOperator, test: np.ndarray, by_dissipation: float
) -> None:
    """The same as through the form, and much faster."""
    facets = work.dofs.facets
    flow = work.flow
    factor = work.linearisation.factor
    left = test + by_dissipation * flow.x
    if flow.is_followed:
        ones = np.ones((facets.total, work.dofs.size))
        operator.transposed().add_product(ones, factor * left, flow.by_unknowns)
        if by_dissipation:
            operator.add_product(ones, factor * by_dissipation * flow.x, flow.by_unknowns)
    nu = work.linearisation.data.nu
    if work.lagrangian.follows(nu.mean):
        lefts = facets.with_halo(left)[facets.of_cells]
        forces = operator.on_cells(facets.with_halo(flow.x)).reshape(lefts.shape)
        work.lagrangian.add_derivative(nu.mean, factor * (lefts * forces).sum((1, 2)) / nu.means)


def _check_coefficients(work: Pass, term: Term) -> None:
    data = term.data
    fields = (scalar.field for scalar in data.model.scalars)
    known = {*work.solved.inputs, *fields, *functions_in([data.nu.expression])}
    if any(f not in known and f.name() not in DERIVED for f in term.form.coefficients()):
        raise cannot_differentiate(
            f"through a Function that {term.name} makes for itself",
            "compute that Function outside, on the tape",
        )


def _add_backflow(work: Pass, wind: Motion) -> float:
    """Apply the chain rule for θ. It returns the derivative by the absorbed power."""
    lagrangian = work.lagrangian
    data = work.linearisation.data
    assert data.backflow is not None
    by_theta = lagrangian.take(Derived.NORMAL_BACKFLOW)
    if by_theta is None:
        return 0.0
    by_power = 0.0
    for marker, slopes in data.backflow.slopes():
        weight = work.dofs.comm.allreduce(float(marker @ by_theta))
        wind.by_unknowns += weight * slopes.wind
        by_areas = np.zeros_like(marker)
        by_areas[work.dofs.topology.exterior] = weight * slopes.areas
        add_areas(lagrangian, by_areas)
        add_number(lagrangian, data.model.density, weight * slopes.density)
        by_power += weight * slopes.power
    return by_power


def _add_loads(work: Pass, test: Motion) -> None:
    """The reactions on the boundary leave out the tractions, which so meet λ alone."""
    lagrangian = work.lagrangian
    dofs = work.dofs
    equations = work.linearisation.equations
    model = equations.problem.model
    loads = equations.problem.loads
    if model.force is not None and (lagrangian.reaches(model.force) or test.is_needed):
        lagrangian.add(-fd.action(loads.force_form(model.force), test.velocity))
    for form in loads.tractions.values():
        if work.multipliers.flow is not None and lagrangian.reaches(form):
            lagrangian.add(fd.action(form, dofs.unpack(work.multipliers.flow.kinematic)))
    if (step := equations.step) is None:
        return
    history = Motion(work.motions, step.history)
    if lagrangian.reaches(model.density) or test.is_needed or test.inner is not None:
        history.is_followed = work.earlier is not None
        momentum = model.density * ufl.dot(history.velocity, test.velocity)
        lagrangian.add(-inside(dofs.spaces, momentum, 2))
    elif work.earlier is not None:  # The kernel is faster than the form.
        history.by_unknowns -= dofs.momentum(equations.materials.density, test.x)[0]
    work.add_to_history(Kind.UNKNOWNS, "", history.derivative())
