"""Roots in a nonlinear term, such as |u| = √(u·u), whose derivative is 0/0 in a fluid at rest."""

import ufl
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.core.expr import Expr
from ufl.corealg.multifunction import MultiFunction

# It is far below the square of any speed or shear rate, and its inverse cube is still finite.
TINY = 1e-100


def with_finite_derivative(form: ufl.Form) -> ufl.Form:
    """The form with `TINY` for each radicand that is smaller, so that its derivative is 0 there."""
    return map_integrand_dags(_GuardRoots(), form)


class _GuardRoots(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def sqrt(self, _: Expr, radicand: Expr) -> Expr:
        return ufl.sqrt(_off_zero(radicand))

    def power(self, whole: Expr, base: Expr, exponent: Expr) -> Expr:
        if isinstance(exponent, ufl.classes.IntValue):
            return self.reuse_if_untouched(whole, base, exponent)
        return _off_zero(base) ** exponent


def _off_zero(value: Expr) -> Expr:
    return ufl.conditional(ufl.algebra.Abs(value) < TINY, TINY, value)
