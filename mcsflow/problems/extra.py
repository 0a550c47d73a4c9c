"""A user's own term in the momentum equation, checked."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.domain import extract_domains

from mcsflow.common.coefficients import rule_for
from mcsflow.common.errors import InputError
from mcsflow.discretisation.spaces import Spaces
from mcsflow.meshes.labels import CELL_LABEL, FACET_LABEL, all_tags
from mcsflow.meshes.topology import Topology

_EXAMPLE = "lambda u, v: dot(cross(2 * spin, u), v) * dx"
# The highest degree whose rules are the same for any numbering, and so for any number of ranks.
NONLINEAR_DEGREE = 5


@dataclass(frozen=True, eq=False)
class ExtraForm:
    """The term's residual, in a trial and a test velocity."""

    form: ufl.Form
    is_bilinear: bool


def extra_form(topology: Topology, extra: Any) -> ExtraForm | None:
    """What the function `extra` gives for the trial and the test velocity, or None for zero."""
    if not callable(extra) or isinstance(extra, ufl.Form | ufl.core.expr.Expr):
        raise InputError(f"extra is a {type(extra).__name__}: give a function, such as {_EXAMPLE}.")
    space = Spaces(topology.mesh).velocity
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    form = extra(u, v)
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"extra returns a {type(form).__name__}: it must return a UFL form, as {_EXAMPLE} does."
        )
    if form.empty():  # as UFL leaves it of a factor 0
        return None
    if u not in form.arguments():
        raise InputError("extra does not depend on u: give such a term as the force.")
    if not _is_linear(ufl.replace(form, {u: fd.Function(space)}), v):
        raise InputError(f"Each term of extra must be linear in v, as in {_EXAMPLE}.")
    for integral in form.integrals():
        domains = (integral.ufl_domain(), *extract_domains(integral.integrand()))
        if any(domain is not topology.mesh for domain in domains):
            raise InputError("extra holds data on another mesh: build them on the problem's mesh.")
        _check_tags(topology, integral)
    if _is_linear(form, v, u):
        return ExtraForm(form, is_bilinear=True)
    return ExtraForm(ufl.Form([*map(_with_fixed_rule, form.integrals())]), is_bilinear=False)


def _is_linear(form: ufl.Form, *arguments: ufl.Argument) -> bool:
    try:
        check_form_arity(expand_derivatives(form), arguments)
    except ArityMismatch:
        return False
    return True


def _with_fixed_rule(integral: ufl.Integral) -> ufl.Integral:
    """UFL would guess another degree for the Jacobian, which would then not be the derivative."""
    degree = rule_for(integral.integrand(), NONLINEAR_DEGREE)["degree"]
    return integral.reconstruct(metadata={"quadrature_degree": degree} | integral.metadata())


def _check_tags(topology: Topology, integral: ufl.Integral) -> None:
    """Firedrake only warns of an unknown tag, and leaves the term out."""
    measure, known = {
        "cell": ("dx", all_tags(topology.mesh, CELL_LABEL)),
        "exterior_facet": ("ds", [tag for tag in topology.boundaries if isinstance(tag, int)]),
    }.get(integral.integral_type(), ("dS", all_tags(topology.mesh, FACET_LABEL)))
    tags = integral.subdomain_id()
    for tag in tags if isinstance(tags, tuple) else (tags,):
        if tag != "everywhere" and tag not in known:
            raise InputError(
                f"extra integrates over {measure}({tag}): use one of the tags {known}."
            )
