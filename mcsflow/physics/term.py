"""The A-block is a sum of terms, and each is defined by its form."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, cast

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from mcsflow.backend.internals import ingredients
from mcsflow.discretisation.dofs import Bilinear, FacetDofs
from mcsflow.discretisation.operators.a_block import ABlock, Operator
from mcsflow.discretisation.operators.assembled import AssembledOperator
from mcsflow.discretisation.operators.element_matrices import ElementMatrices, slate_matrices


class Term:
    """A summand of the A-block.

    Attributes:
        name: for messages.
        form: bilinear, on the kinematic space or on one of its factors, and perhaps not symmetric.
            A Slate tensor lives on each cell. A UFL form may couple a facet's two cells, and its
            integrals of u or of û over `ds` count as forces of the boundary.
        stand_in: for the preconditioner, a form that couples fewer facets and acts alike on smooth
            flows, or None.
        load: the linear form by which boundary data enter the term, over `ds`, or None.
    """

    preconditioning_form: Bilinear | None = None
    load: ufl.Form | None = None

    def __init__(
        self,
        name: str,
        form: Bilinear,
        preconditioning_form: Bilinear | None = None,
        load: ufl.Form | None = None,
    ) -> None:
        self.name = name
        self.form = form
        self.preconditioning_form = preconditioning_form
        self.load = load

    def evaluate(self, dofs: FacetDofs) -> Operator:
        return evaluated(dofs, self.form, self.name)

    def evaluate_stand_in(self, dofs: FacetDofs, summand: Operator) -> Operator:
        """What the preconditioner takes for the evaluated term, `summand`."""
        if self.preconditioning_form is None:
            return summand
        return cast(
            Operator, Deferred(lambda: evaluated(dofs, self.preconditioning_form, self.name))
        )

    def ingredients(self) -> Iterator[Any]:
        """All that the term's matrix depends on, beside the mesh."""
        return ingredients(self.form)

    def boundary_work(self, state: Sequence[Expr], motion: Sequence[Expr]) -> list[ufl.Integral]:
        """The integrals over the boundary, less the load's, for a trial and a test pair (u, û)."""
        arguments = self.form.arguments()
        field = int(arguments[0].ufl_shape == (2,))
        values = dict(zip(arguments, (motion[field], state[field]), strict=True))
        form = self.form - self.load if self.load else self.form
        return [ufl.replace(part, values) for part in form.integrals_by_type("exterior_facet")]

    @property
    def acts_on_boundary(self) -> bool:
        return isinstance(self.form, ufl.Form) and bool(
            self.form.integrals_by_type("exterior_facet")
        )


def evaluated(dofs: FacetDofs, form: Bilinear, name: str) -> Operator:
    if isinstance(form, ufl.Form):
        return AssembledOperator.from_form(dofs, form, name)
    return ElementMatrices(dofs, slate_matrices(dofs, form, name), dofs.spaces.factors_of(form))


class Deferred:
    """An object that is made at its first use."""

    def __init__(self, make: Callable[[], object]) -> None:
        self._make = cache(make)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._make(), name)


def a_block(dofs: FacetDofs, terms: Sequence[Term]) -> ABlock:
    """The sum of the terms, for the values that their data have now."""
    return OperatorCache(dofs)(terms)


class OperatorCache:
    """Makes A-blocks, and evaluates no term again that the last one had. Collective."""

    def __init__(self, dofs: FacetDofs) -> None:
        self.dofs = dofs
        self.known: dict[bytes, tuple[Operator, Operator]] = {}

    def __call__(self, terms: Sequence[Term]) -> ABlock:
        dofs = self.dofs
        own = [fingerprint([term]) for term in terms]
        keys = [b"".join(digests) for digests in zip(*dofs.comm.allgather(own), strict=True)]
        self.known = known = {key: self.known[key] for key in keys if key in self.known}
        for key, term in zip(keys, terms, strict=True):
            if key not in known:
                summand = term.evaluate(dofs)
                known[key] = summand, term.evaluate_stand_in(dofs, summand)
        summands, stand_ins = ([known[key][i] for key in keys] for i in range(2))
        return ABlock(dofs, summands, None if stand_ins == summands else stand_ins)


def fingerprint(terms: Sequence[Term]) -> bytes:
    """A digest of the rank's share of the data. It changes whenever the sum does."""
    digest = hashlib.sha1()
    for term in terms:
        for item in term.ingredients():
            digest.update(item.tobytes() if isinstance(item, np.ndarray) else repr(item).encode())
    return digest.digest()


def add_loads(dofs: FacetDofs, terms: Sequence[Term], f: np.ndarray) -> None:
    """Add the terms' loads to the entries of each owned facet."""
    for load in (term.load for term in terms if term.load is not None):
        f += dofs.load(load)[0]


def inner_forces(terms: Sequence[Term], block: ABlock, x: np.ndarray) -> np.ndarray:
    """At order 2, the terms less their loads on each cell's inner velocities, from their sum."""
    dofs = block.dofs
    forces = np.zeros((len(dofs.topology.volumes), 6))
    u = dofs.velocity(x)
    for term, summand in zip(terms, block.summands, strict=False):
        if isinstance(summand, ElementMatrices):
            forces += summand.inner_forces(x)
        elif dofs.spaces.factors_of(term.form) == [0]:
            forces += dofs.load(fd.action(term.form, u))[1]
            forces -= 0 if term.load is None else dofs.load(term.load)[1]
    return forces
