"""The user's own term, `extra=`."""

import ufl
from ufl.core.expr import Expr

from mcsflow.physics.term import Term, TermData


class Extra(Term):
    name = "extra"

    def __init__(self, data: TermData) -> None:
        super().__init__(data)
        assert data.model.extra is not None
        self.given = data.model.extra
        self.is_linear = self.given.is_bilinear

    @classmethod
    def applies(cls, data: TermData) -> bool:
        return data.model.extra is not None

    def residual(self, u: Expr, v: Expr) -> ufl.Form:
        form = self.given.form
        return ufl.replace(form, dict(zip(form.arguments(), (v, u), strict=True)))
