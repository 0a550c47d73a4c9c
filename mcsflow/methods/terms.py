"""The A-block is a sum of terms, and each is defined by its form."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from mcsflow.common.internals import ingredients
from mcsflow.meshes.topology import Topology
from mcsflow.methods.operators import ABlock, Summand
from mcsflow.methods.spaces import FIELDS, Spaces
from mcsflow.methods.stored import Bilinear, Stored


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

    def evaluate(self, topology: Topology) -> Summand:
        return Stored.from_form(topology, self.form, self.name)

    def evaluate_stand_in(self, topology: Topology, summand: Summand) -> Summand:
        """What the preconditioner takes for the evaluated term, `summand`."""
        if self.stand_in is None:
            return summand
        return Stored.from_form(topology, self.stand_in, self.name)

    def ingredients(self) -> Iterator[Any]:
        """All that the term's matrix depends on, beside the mesh."""
        return ingredients(self.form)

    def boundary_work(self, state: Sequence[Expr], motion: Sequence[Expr]) -> list[ufl.Integral]:
        """The integrals over the boundary, less the load's, for a trial and a test pair (u, û)."""
        arguments = self.form.arguments()
        spaces = Spaces(arguments[0].function_space().mesh())
        field = FIELDS.index(spaces.unknowns_of(self.form))
        values = dict(zip(arguments, (motion[field], state[field]), strict=True))
        form = self.form - self.load if self.load else self.form
        return [ufl.replace(part, values) for part in form.integrals_by_type("exterior_facet")]

    @property
    def acts_on_boundary(self) -> bool:
        return isinstance(self.form, ufl.Form) and bool(
            self.form.integrals_by_type("exterior_facet")
        )


def a_block(topology: Topology, terms: Sequence[Term]) -> ABlock:
    """The sum of the terms, for the values that their data have now."""
    return Sums(topology)(terms)


class Sums:
    """Makes A-blocks, and evaluates no term again that the last one had. Collective."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.known: dict[bytes, tuple[Summand, Summand]] = {}

    def __call__(self, terms: Sequence[Term]) -> ABlock:
        topology = self.topology
        own = [fingerprint([term]) for term in terms]
        keys = [b"".join(digests) for digests in zip(*topology.comm.allgather(own), strict=True)]
        self.known = known = {key: self.known[key] for key in keys if key in self.known}
        for key, term in zip(keys, terms, strict=True):
            if key not in known:
                summand = term.evaluate(topology)
                known[key] = summand, term.evaluate_stand_in(topology, summand)
        summands, stand_ins = ([known[key][i] for key in keys] for i in range(2))
        return ABlock(topology, summands, None if stand_ins == summands else stand_ins)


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
