"""A solve on pyadjoint's tape. Without an entry there, its derivative would read as zero."""

from collections.abc import Callable, Iterable
from typing import Any

import pyadjoint

from mcsflow.common.errors import InputError


class SolveBlock(pyadjoint.Block):
    """Raises whenever the tape is used for a control on which the solve depends.

    It has no outputs, since a flow's totals are plain numbers, whose use the tape cannot see.
    """

    def __init__(self, inputs: Iterable[Any]) -> None:
        super().__init__()
        for data in inputs:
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


def record(inputs: Callable[[], Iterable[Any]]) -> None:
    """Put a solve on the tape, if that is running. `inputs` gives its Functions and its mesh."""
    if pyadjoint.annotate_tape():
        pyadjoint.get_working_tape().add_block(SolveBlock(inputs()))
