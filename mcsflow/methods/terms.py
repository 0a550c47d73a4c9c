"""The A-block is a sum of terms, and each is defined by its form."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from mcsflow.common.internals import ingredients
from mcsflow.meshes.topology import Topology
from mcsflow.methods.operators import ABlock, Summand
from mcsflow.methods.spaces import Spaces
from mcsflow.methods.stored import Bilinear, Stored


class Term:
    """A summand of the A-block.

    Attributes:
        name: for messages.
        form: bilinear, on the kinematic space or on one of its factors, and perhaps not symmetric.
            A Slate tensor lives on each cell. A UFL form may couple a facet's two cells, and its
            integrals of u or of û over `ds` count as forces of the boundary.
        stand_in: a form that couples fewer facets, for the smoother, or None.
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

    def evaluate(self, topology: Topology) -> Summand:
        return Stored.from_form(topology, self.form, self.name)

    def ingredients(self) -> Iterator[Any]:
        """All that the term's matrix depends on, beside the mesh."""
        return ingredients(self.form)

    def boundary_work(self, u: ufl.core.expr.Expr, v: ufl.core.expr.Expr) -> list[ufl.Integral]:
        """The integrals over the boundary, less the load's, with u and v for the arguments."""
        form = self.form - self.load if self.load else self.form
        return [
            ufl.replace(integral, dict(zip(self.form.arguments(), (v, u), strict=True)))
            for integral in form.integrals_by_type("exterior_facet")
        ]

    @property
    def acts_on_boundary(self) -> bool:
        return isinstance(self.form, ufl.Form) and bool(
            self.form.integrals_by_type("exterior_facet")
        )


def a_block(topology: Topology, terms: Sequence[Term]) -> ABlock:
    """The sum of the terms, for the values that their data have now."""
    summands = [term.evaluate(topology) for term in terms]
    if all(term.stand_in is None for term in terms):
        return ABlock(topology, summands)
    stand_ins = [
        summand if term.stand_in is None else Stored.from_form(topology, term.stand_in, term.name)
        for term, summand in zip(terms, summands, strict=True)
    ]
    return ABlock(topology, summands, stand_ins)


def fingerprint(terms: Sequence[Term]) -> bytes:
    """A digest of the rank's share of the data. It changes whenever the sum does."""
    digest = hashlib.sha1()
    for term in terms:
        for item in term.ingredients():
            digest.update(item.tobytes() if isinstance(item, np.ndarray) else repr(item).encode())
    return digest.digest()


def add_loads(spaces: Spaces, terms: Sequence[Term], f: np.ndarray) -> None:
    """Add the terms' loads to the six entries of each owned facet."""
    for load in (term.load for term in terms if term.load is not None):
        unknowns = spaces.unknowns_of(load)
        f[:, unknowns] += fd.assemble(load).dat.data_ro.reshape(f[:, unknowns].shape)
