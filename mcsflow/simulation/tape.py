"""A solve on pyadjoint's tape. Without an entry there, its derivative would read as zero."""

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import pyadjoint
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from mcsflow.common.errors import InputError
from mcsflow.physics.linearisation import Equations
from mcsflow.problems.conditions import Outlet


class SolveBlock(pyadjoint.Block):
    """Raises whenever the tape is used for a control on which the solve depends.

    It has no outputs, since a flow's totals are plain numbers, whose use the tape cannot see.
    """

    def __init__(self, equations: Equations) -> None:
        super().__init__()
        for data in _inputs(equations):
            self.add_dependency(data, no_duplicates=True)
        blocks = pyadjoint.get_working_tape().get_blocks()
        self.taped = set(self.get_dependencies()) & {v for b in blocks for v in b.get_outputs()}

    def _refuse(self, markings: bool = False) -> None:
        if not markings or any(data.is_control_dependent for data in self.get_dependencies()):
            raise InputError(
                "pyadjoint cannot differentiate or replay a solve of mcsflow: use finite "
                "differences, or write the forms on mf.parts.Spaces and solve them with Firedrake."
            )

    evaluate_adj = evaluate_tlm = evaluate_hessian = _refuse

    def recompute(self, markings: bool = False) -> None:
        """A replay does not mark what depends on its controls, so any taped input counts."""
        if any(data.is_control or data in self.taped for data in self.get_dependencies()):
            self._refuse()


def record(equations: Equations) -> None:
    """Put a solve on the tape, if that is running."""
    if pyadjoint.annotate_tape():
        pyadjoint.get_working_tape().add_block(SolveBlock(equations))


def _inputs(equations: Equations) -> Iterator[fd.Function | fd.MeshGeometry]:
    model = equations.model
    rates: list[Any] = [getattr(part.condition, "rate", None) for part in model.regions]
    scalars = [
        model.density,
        *(v for p in model.regions_of(Outlet) for v in vars(p.condition).values()),
    ]
    scalars += [scalar for _, scalar in (*model.viscosity, *model.drag)]
    for data in (model.force, *scalars, *rates, *(part.data for part in model.regions)):
        yield from extract_coefficients(data) if isinstance(data, Expr) else ()
    if model.extra is not None:
        yield from model.extra.coefficients()
    if equations.viscous.method.name == "own":
        yield from equations.viscous.form.coefficients()
    yield model.topology.mesh
