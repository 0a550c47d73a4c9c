"""A derivative is exact only if it has the quadrature rule of its form."""

import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor


def with_fixed_rules(form: ufl.Form) -> ufl.Form:
    """The form with the degrees that UFL estimates for it. A derivative would get others."""
    integrals = []
    for integral in form.integrals():
        if "quadrature_degree" not in integral.metadata():
            alike = (other for other in form.integrals() if _measure(other) == _measure(integral))
            degree = max(map(_estimate, alike))
            metadata = integral.metadata() | {"quadrature_degree": degree}
            integral = integral.reconstruct(metadata=metadata)
        integrals.append(integral)
    return ufl.Form(integrals)


def _measure(integral: ufl.Integral) -> tuple:
    """UFL joins the integrals that agree in this."""
    return integral.integral_type(), integral.subdomain_id(), integral.metadata()


def _estimate(integral: ufl.Integral) -> int:
    _, of_scaling = compute_integrand_scaling_factor(integral)
    return estimate_total_polynomial_degree(expand_derivatives(integral.integrand())) + of_scaling
