"""The ways to evaluate a bilinear form on the facets' unknowns, and the sum of such operators."""

import ufl

from mcsflow.discretisation.dofs import FacetDofs, Form
from mcsflow.discretisation.operators.assembled import AssembledOperator
from mcsflow.discretisation.operators.base import Operator
from mcsflow.discretisation.operators.element_matrices import ElementMatrices


def operator_of(dofs: FacetDofs, form: Form, name: str) -> Operator:
    """Any bilinear form on the kinematic space or on one of its factors. Collective."""
    if isinstance(form, ufl.Form):
        return AssembledOperator.of_form(dofs, form, name)
    return ElementMatrices.of_tensor(dofs, form, name)
