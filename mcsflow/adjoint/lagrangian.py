"""A sum of functionals, of which only the first derivatives count.

Each functional is differentiated as it is added, by all that is followed. A coefficient that NumPy
has computed is followed like an input. Its chain rule later takes its derivative out, and adds the
functionals that change as the coefficient does.
"""

from collections.abc import Iterable
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from mcsflow.adjoint.geometry import shape_derivative
from mcsflow.common.coefficients import functions_in
from mcsflow.discretisation.derived import Derived
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.operators.assembled import require_overlap

Key: TypeAlias = fd.Function | Derived | fd.MeshGeometry
DERIVED = {str(name): name for name in Derived}


class Lagrangian:
    """It follows the `wanted` Functions, and the mesh if that is among them. Collective.

    Attributes:
        moves: whether the derivative by the mesh's coordinates is wanted.
    """

    def __init__(self, dofs: FacetDofs, wanted: Iterable[Key]) -> None:
        self.dofs = dofs
        self.spaces = dofs.spaces
        self.topology = dofs.topology
        self.mesh = dofs.topology.mesh
        self.comm = dofs.comm
        self._followed = set(wanted)
        self.moves = self.mesh in self._followed
        self._derivatives: dict[Key, np.ndarray] = {}

    def follow(self, key: Key, condition: bool = True) -> None:
        if condition:
            self._followed.add(key)

    def follows(self, key: Key) -> bool:
        return _key_of(key) in self._followed

    def holds(self, *data: Any) -> bool:
        """Whether any of these expressions or forms holds a Function that is followed."""
        return any(map(self.follows, functions_in(data)))

    def reaches(self, *data: Any) -> bool:
        """Whether an integral of these data has a derivative that is followed."""
        return self.moves or self.holds(*data)

    def add(self, functional: ufl.Form, moves: bool = True) -> None:
        """Add a functional. If it is known not to change with the mesh, `moves` saves that work."""
        if functional.integrals_by_type("interior_facet"):
            require_overlap(self.topology, "the gradient")
        for f in filter(self.follows, functional.coefficients()):
            own = [i for i in functional.integrals() if f in extract_coefficients(i)]
            derivative = fd.assemble(fd.derivative(ufl.Form(own), f))
            if isinstance(derivative, fd.Cofunction):  # Otherwise it is zero.
                self.add_derivative(f, entries_of(derivative))
        if moves and self.moves:
            for integral in functional.integrals():
                self.add_derivative(self.mesh, shape_derivative(integral))

    def add_derivative(self, key: Key, entries: np.ndarray) -> None:
        """Add to the derivative by the entries that the rank owns."""
        if self.follows(key):
            key = _key_of(key)
            self._derivatives[key] = self._derivatives.get(key, 0) + entries

    def take(self, key: Key) -> np.ndarray | None:
        """Remove and return a derivative. All ranks get None if nothing has been added to it."""
        return self._derivatives.pop(_key_of(key), None)


def _key_of(key: Key) -> Key:
    return DERIVED.get(key.name(), key) if isinstance(key, fd.Function) else key


def entries_of(function: fd.Function | fd.Cofunction) -> np.ndarray:
    """The entries that the rank owns. Those of a mixed space are joined."""
    parts = [part.data_ro for part in function.dat]
    return parts[0] if len(parts) == 1 else np.concatenate([part.ravel() for part in parts])


def as_cofunction(space: Any, entries: np.ndarray) -> fd.Cofunction:
    """The inverse of `entries_of`."""
    cofunction = fd.Cofunction(space.dual())
    ends = np.cumsum([part.data_ro.size for part in cofunction.dat])
    for part, own in zip(cofunction.dat, np.split(entries.ravel(), ends[:-1]), strict=True):
        part.data_wo[:] = own.reshape(part.data_ro.shape)
    return cofunction
