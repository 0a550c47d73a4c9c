"""An operation of ours on pyadjoint's tape. It has a replay and a first derivative."""

import weakref
from collections import deque
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from pyadjoint.block_variable import BlockVariable

from mcsflow.adjoint.refusal import cannot_differentiate

RECENT = 3  # dropped checkpoints of each field. An adjoint step needs those of the step before.


class Record(pyadjoint.OverloadedType):
    """A `value` of ours on the tape. It never changes, and so is its own checkpoint."""

    def __init__(self, value: Any = None) -> None:
        super().__init__()
        self.value = value

    def _ad_create_checkpoint(self) -> "Record":
        return self

    def _ad_restore_at_checkpoint(self, checkpoint: "Record") -> "Record":
        return checkpoint


class _Spares:
    """What stands in for one field of a run's flows, or for their records. Collective.

    The ranks collect their garbage at different times, so the `blank` is made beforehand.
    """

    def __init__(self, output: fd.Function | Record) -> None:
        self.recent: deque = deque(maxlen=RECENT)
        self.blank: Any = Record()
        if not isinstance(output, Record):
            self.blank = fd.Function(output.function_space())
            self.blank.dat.data_wo[:] = np.nan


class _Passing(BlockVariable):
    """The variable of an output that the tape does not keep alive.

    Each step of a run has new outputs. Only their checkpoints may last, or memory would grow with
    the steps under any schedule.

    A schedule drops what a step has from earlier ones just before that step's adjoint, and
    pyadjoint would then take the values of the first run. So the last checkpoints that were dropped
    stay among the `spares`, and serve in their place. Beyond those, a Function of NaNs does.
    """

    def __init__(self, output: fd.Function | Record, spares: dict[str, _Spares]) -> None:
        name = "" if isinstance(output, Record) else output.name()
        if name not in spares:
            spares[name] = _Spares(output)
        self.spares = spares
        self._own = spares[name]
        self._checkpoint: Any = None
        self._dropped: weakref.ref | None = None
        super().__init__(output)

    @property
    def output(self) -> Any:
        return self._alive(self._output)

    @output.setter
    def output(self, value: Any) -> None:
        self._output = weakref.ref(value)

    @property
    def checkpoint(self) -> Any:
        return self._checkpoint

    @checkpoint.setter
    def checkpoint(self, value: Any) -> None:
        if self.is_control:
            return
        if value is None and self._checkpoint is not None:
            self._own.recent.append(self._checkpoint)
            self._dropped = weakref.ref(self._checkpoint)
        self._checkpoint = value

    @property
    def saved_output(self) -> Any:
        if self._checkpoint is None and self._dropped is not None:
            dropped = self._alive(self._dropped)
            return self.output._ad_restore_at_checkpoint(dropped)
        return super().saved_output

    def _alive(self, reference: weakref.ref) -> Any:
        found = reference()
        return self._own.blank if found is None else found


def is_result(function: fd.Function) -> bool:
    """Whether the tape has the Function as one of our outputs, and unchanged since."""
    return isinstance(function.block_variable, _Passing)


class _Lasting(BlockVariable):
    """The variable of a number. It is small enough to keep the checkpoint that a schedule drops."""

    @property
    def checkpoint(self) -> Any:
        return self._checkpoint

    @checkpoint.setter
    def checkpoint(self, value: Any) -> None:
        if not self.is_control and value is not None:
            self._checkpoint = value


class Operation(pyadjoint.Block):
    """Making one puts it on the working tape. A subclass gives `forward` and `backward`."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        super().__init__()
        for value in inputs:
            self.add_dependency(value)
        pyadjoint.get_working_tape().add_block(self)
        shared = (v.spares for v in self.get_dependencies() if isinstance(v, _Passing))
        spares: dict[str, _Spares] = next(shared, {})
        for value in outputs:
            variable = _Lasting(value) if isinstance(value, float) else _Passing(value, spares)
            value.block_variable = variable
            self.add_output(variable)

    def forward(self, inputs: list[Any]) -> Sequence[Any]:
        """The outputs for these values of the inputs."""
        raise NotImplementedError

    def backward(self, inputs: list[Any], weights: list[Any], wanted: list[int]) -> Sequence[Any]:
        """The derivatives by the wanted inputs, from those by the outputs. None stands for zero."""
        raise NotImplementedError

    def prepare_recompute_component(
        self, inputs: list[Any], relevant_outputs: Any
    ) -> Sequence[Any]:
        return self.forward(inputs)

    def recompute_component(self, inputs: Any, block_variable: Any, idx: int, prepared: Any) -> Any:
        return prepared[idx]

    def prepare_evaluate_adj(
        self, inputs: list[Any], adj_inputs: list[Any], relevant_dependencies: Any
    ) -> dict[int, Any]:
        wanted = [index for index, _ in relevant_dependencies]
        return dict(zip(wanted, self.backward(inputs, adj_inputs, wanted), strict=True))

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, block_variable: Any, idx: int, prepared: Any = None
    ) -> Any:
        return prepared[idx]

    def prepare_evaluate_tlm(self, *_: Any) -> None:
        raise cannot_differentiate(
            "a flow in the forward mode, as a tangent linear model or a second derivative needs",
            "use derivative(), with a quasi-Newton method such as L-BFGS",
        )

    prepare_evaluate_hessian = prepare_evaluate_tlm
