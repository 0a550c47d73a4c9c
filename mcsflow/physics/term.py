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
from mcsflow.discretisation.dofs import Basis, Bilinear
from mcsflow.discretisation.operators.a_block import ABlock, Summand
from mcsflow.discretisation.operators.assembled import Stored
from mcsflow.discretisation.operators.element_matrices import CellMatrices, slate_matrices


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

    stand_in: Bilinear | None = None
    load: ufl.Form | None = None

    def __init__(
        self,
        name: str,
        form: Bilinear,
        stand_in: Bilinear | None = None,
        load: ufl.Form | None = None,
    ) -> None:
        self.name, self.form, self.stand_in, self.load = name, form, stand_in, load

    def evaluate(self, basis: Basis) -> Summand:
        return evaluated(basis, self.form, self.name)

    def evaluate_stand_in(self, basis: Basis, summand: Summand) -> Summand:
        """What the preconditioner takes for the evaluated term, `summand`."""
        if self.stand_in is None:
            return summand
        return cast(Summand, Deferred(lambda: evaluated(basis, self.stand_in, self.name)))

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


def evaluated(basis: Basis, form: Bilinear, name: str) -> Summand:
    if isinstance(form, ufl.Form):
        return Stored.from_form(basis, form, name)
    return CellMatrices(basis, slate_matrices(basis, form, name), basis.spaces.factors_of(form))


class Deferred:
    """An object that is made at its first use."""

    def __init__(self, make: Callable[[], object]) -> None:
        self._make = cache(make)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._make(), name)


def a_block(basis: Basis, terms: Sequence[Term]) -> ABlock:
    """The sum of the terms, for the values that their data have now."""
    return Sums(basis)(terms)


class Sums:
    """Makes A-blocks, and evaluates no term again that the last one had. Collective."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self.known: dict[bytes, tuple[Summand, Summand]] = {}

    def __call__(self, terms: Sequence[Term]) -> ABlock:
        basis = self.basis
        own = [fingerprint([term]) for term in terms]
        keys = [b"".join(digests) for digests in zip(*basis.comm.allgather(own), strict=True)]
        self.known = known = {key: self.known[key] for key in keys if key in self.known}
        for key, term in zip(keys, terms, strict=True):
            if key not in known:
                summand = term.evaluate(basis)
                known[key] = summand, term.evaluate_stand_in(basis, summand)
        summands, stand_ins = ([known[key][i] for key in keys] for i in range(2))
        return ABlock(basis, summands, None if stand_ins == summands else stand_ins)


def fingerprint(terms: Sequence[Term]) -> bytes:
    """A digest of the rank's share of the data. It changes whenever the sum does."""
    digest = hashlib.sha1()
    for term in terms:
        for item in term.ingredients():
            digest.update(item.tobytes() if isinstance(item, np.ndarray) else repr(item).encode())
    return digest.digest()


def add_loads(basis: Basis, terms: Sequence[Term], f: np.ndarray) -> None:
    """Add the terms' loads to the entries of each owned facet."""
    for load in (term.load for term in terms if term.load is not None):
        f += basis.load(load)[0]


def inner_forces(terms: Sequence[Term], block: ABlock, x: np.ndarray) -> np.ndarray:
    """At order 2, the terms less their loads on each cell's inner velocities, from their sum."""
    basis = block.basis
    forces, u = np.zeros((len(basis.topology.volumes), 6)), basis.velocity(x)
    for term, summand in zip(terms, block.summands, strict=False):
        if isinstance(summand, CellMatrices):
            forces += summand.inner_forces(x)
        elif basis.spaces.factors_of(term.form) == [0]:
            forces += basis.load(fd.action(term.form, u))[1]
            forces -= 0 if term.load is None else basis.load(term.load)[1]
    return forces
