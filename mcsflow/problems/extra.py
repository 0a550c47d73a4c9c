"""A user's own term in the momentum equation, checked."""

from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.domain import extract_domains

from mcsflow.common.errors import InputError
from mcsflow.discretisation.spaces import Spaces
from mcsflow.meshes.labels import CELL_LABEL, FACET_LABEL, all_tags
from mcsflow.meshes.topology import Topology

_EXAMPLE = "lambda u, v: dot(cross(2 * spin, u), v) * dx"


def extra_form(topology: Topology, extra: Any) -> ufl.Form | None:
    """The form that the function `extra` gives for the trial and the test velocity."""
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
    try:
        check_form_arity(expand_derivatives(form), (v, u))
    except ArityMismatch as error:
        raise InputError(
            "Each term of extra must be linear in u and in v: give one without u as the force."
        ) from error
    for integral in form.integrals():
        domains = (integral.ufl_domain(), *extract_domains(integral.integrand()))
        if any(domain is not topology.mesh for domain in domains):
            raise InputError("extra holds data on another mesh: build them on the problem's mesh.")
        _check_tags(topology, integral)
    return form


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
