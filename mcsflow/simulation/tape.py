"""A solve on pyadjoint's tape. Without an entry there, its derivative would read as zero."""

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import pyadjoint
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from mcsflow.common.errors import InputError
from mcsflow.physics.linearisation import Linearisation


class SolveBlock(pyadjoint.Block):
    """Raises whenever the tape is used for a control on which the solve depends.

    It has no outputs, since a flow's totals are plain numbers, whose use the tape cannot see.
    """

    def __init__(self, linearisation: Linearisation) -> None:
        super().__init__()
        for data in _inputs(linearisation):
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


def record(linearisation: Linearisation) -> None:
    """Put a solve on the tape, if that is running."""
    if pyadjoint.annotate_tape():
        pyadjoint.get_working_tape().add_block(SolveBlock(linearisation))


def _inputs(linearisation: Linearisation) -> Iterator[fd.Function | fd.MeshGeometry]:
    """The user's Functions in the model, and those in the forms that the user has written."""
    data = linearisation.data
    model = data.model
    conditions = [region.condition for region in model.regions]
    values: list[Any] = [model.force, model.density, *(region.data for region in model.regions)]
    values += [value for condition in conditions for value in vars(condition).values()]
    values += [scalar for _, scalar in (*model.viscosity, *model.drag)]
    for value in values:
        yield from extract_coefficients(value) if isinstance(value, Expr) else ()
    if model.extra is not None:
        yield from model.extra.form.coefficients()
    if not data.method.is_built_in:
        yield from data.method.tensor(data.dofs.spaces, data.nu.expression).coefficients()
    yield model.topology.mesh
