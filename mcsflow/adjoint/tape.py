"""Solves and their results on pyadjoint's tape.

A solve's one output is a `Record` of its `Stage`. Each field and total is taken from that by a
further block, so a total that is never asked for costs nothing.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, Protocol

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, stop_annotating

from mcsflow.adjoint.blocks import Operation, Record
from mcsflow.adjoint.inputs import Inputs
from mcsflow.adjoint.lagrangian import Key, as_cofunction, entries_of
from mcsflow.adjoint.points import values_at
from mcsflow.adjoint.refusal import cannot_differentiate
from mcsflow.adjoint.weights import Kind, Result, Weights
from mcsflow.flows.flow import Flow, Total, pieces_of, run_of, tape_of, with_tape
from mcsflow.flows.run import Run
from mcsflow.output.records import BoundaryIntegrals

UNKNOWNS = ("velocity", "pressure", "vorticity")  # the fields that a gradient reads
FIELDS = (*UNKNOWNS, "viscosity", "wall_shear", "error_indicator")  # those that a solve computes
NUMBERS = ("dissipation", "error_estimate")
CURES = {"vorticity": "use curl(flow.velocity)", "wall_shear": "use flow.force"}

Gradient = tuple[list[np.ndarray | None], Weights]


@dataclass(frozen=True, eq=False)
class Stage:
    """A steady flow, or a run with its last flow. A fresh start has none."""

    flow: Flow | None
    run: Run | None = None


class Replay(Protocol):
    """A solve that can be done again and differentiated, for the values that its data have now."""

    def replay(self, earlier: Stage | None) -> Stage:
        """Its result. `earlier` is what it goes on from, if that is on the tape."""

    def gradient(
        self,
        earlier: Stage | None,
        stage: Stage,
        weights: Weights,
        wanted: Collection[Key],
        follows_past: bool,
    ) -> Gradient:
        """The derivatives by the wanted inputs, and if asked for, those by `earlier`."""


@dataclass(frozen=True, eq=False)
class _Computed:
    """A solve's `stage`, with all that it came from. A schedule keeps only a block's outputs."""

    stage: Stage
    saved: Sequence[Any]
    earlier: Stage | None


class _Solve(Operation):
    """Its one output is `record`."""

    def __init__(
        self, replay: Replay, inputs: Inputs, earlier: Record | None, stage: Stage, record: Record
    ) -> None:
        super().__init__([*inputs.all, *filter(None, [earlier])], [record])
        self.replay = replay
        self.inputs = inputs
        self.count = len(inputs.all)
        with stop_annotating():  # The mesh's saved output would move it.
            saved = [inputs.mesh, *(v.saved_output for v in self.get_dependencies()[1:])]
        inputs.remember(saved[: self.count])
        record.value = self._computed(saved, lambda _: stage)

    def _computed(self, saved: list[Any], compute: Callable[[Stage | None], Stage]) -> _Computed:
        earlier = saved[-1].value.stage if len(saved) > self.count else None
        return _Computed(compute(earlier), saved[: self.count], earlier)

    def forward(self, inputs: list[Any]) -> list[Record]:
        with self.inputs.as_saved(inputs[: self.count]):
            return [Record(self._computed(inputs, self.replay.replay))]

    def backward(self, inputs: list[Any], weights: list[Any], wanted: list[int]) -> list[Any]:
        follows_past = self.count in wanted
        places = wanted[:-1] if follows_past else wanted
        self.inputs.check(places)
        keys = [self.inputs.all[place] for place in places]
        computed = self.get_outputs()[0].saved_output.value
        with self.inputs.as_saved(computed.saved):
            arguments = computed.earlier, computed.stage, weights[0], keys, follows_past
            derivatives, by_earlier = self.replay.gradient(*arguments)
        cofunctions = [self._checked(*pair) for pair in zip(keys, derivatives, strict=True)]
        return [*cofunctions, by_earlier] if follows_past else cofunctions

    def _checked(self, key: Any, entries: np.ndarray | None) -> fd.Cofunction | None:
        if entries is None:
            return None
        mesh = self.inputs.mesh
        if mesh.comm.allreduce(not np.isfinite(entries).all()):
            what = "the mesh" if key is mesh else repr(key.name())
            raise cannot_differentiate(
                f"by {what}, since the derivative is NaN or infinite",
                "give data whose formulas have finite derivatives there",
            )
        return as_cofunction((mesh.coordinates if key is mesh else key).function_space(), entries)

    def __str__(self) -> str:
        return "mcsflow solve"


class _Results(Operation):
    """Some results of a stage's flow. `weigh` gives the `Weights` from the derivatives by them."""

    def __init__(
        self,
        record: Record,
        results: Sequence[Any],
        take: Callable[[Flow], Sequence[Any]],
        weigh: Callable[[Flow, list[Any]], Weights],
    ) -> None:
        super().__init__([record], results)
        self.take = take
        self.weigh = weigh

    def forward(self, inputs: list[Any]) -> list[Any]:
        results = self.take(inputs[0].value.stage.flow)
        return [AdjFloat(value) if isinstance(value, float) else value for value in results]

    def backward(self, inputs: list[Any], weights: list[Any], wanted: list[int]) -> list[Weights]:
        return [self.weigh(inputs[0].value.stage.flow, weights)]

    def __str__(self) -> str:
        return "results of a flow"


def record_stage(stage: Stage, replay: Replay, inputs: Inputs, earlier: Record | None) -> Record:
    record = Record()
    _Solve(replay, inputs, earlier, stage, record)
    return record


def given_stage(stage: Stage) -> Record:
    """The record of a stage that depends on nothing on the tape."""
    return Record(_Computed(stage, (), None))


def record_flow(
    flow: Flow,
    replay: Replay,
    inputs: Inputs,
    earlier: Record | None = None,
    given: Flow | None = None,
) -> Flow:
    """The flow on the tape. If its velocity was `given`, only its scalars are new."""
    with stop_annotating():  # The user may write into the Functions.
        copies = {name: getattr(flow, name).copy(deepcopy=True) for name in UNKNOWNS}
        scalars = {name: function.copy(deepcopy=True) for name, function in flow.scalars.items()}
    kept = with_tape(replace(flow, scalars=scalars, **({} if given else copies)), None)
    record = record_stage(Stage(kept, run_of(flow)), replay, inputs, earlier)
    if given is None:
        flow = replace(flow, **{name: AdjFloat(getattr(flow, name)) for name in NUMBERS})
    taped = Taped(record, given)
    taped.add_fields(flow, [*flow.scalars, *(() if given else FIELDS + NUMBERS)])
    return with_tape(flow, taped)


def record_of(flow: Any) -> Record | None:
    """The record of a flow that is on the tape, or None."""
    taped = tape_of(flow) if isinstance(flow, Flow) else None
    return taped.record if isinstance(taped, Taped) else None


class Taped:
    """What a flow asks for its results while the tape runs."""

    def __init__(self, record: Record, given: Flow | None) -> None:
        self.record = record
        self.given = given
        self._names: set[str] = set()

    def add_fields(self, flow: Flow, names: Sequence[str]) -> None:
        """Put these attributes or scalars of the flow on the tape, unless they are there."""
        names = [name for name in names if name not in self._names]
        self._names.update(names)

        def take(flow: Flow) -> list[Any]:
            with stop_annotating():
                return [
                    flow.scalars[n] if n in flow.scalars else attrgetter(n)(flow) for n in names
                ]

        def weigh(flow: Flow, weights: list[Any]) -> Weights:
            pairs = zip(names, weights, strict=True)
            return Weights(_weight(flow, *pair) for pair in pairs if pair[1] is not None)

        if names:
            _Results(self.record, take(flow), take, weigh)

    def total(self, places: list[int], total: Total, scalar: str | None) -> Any:
        """The sum of a linear function over some pieces of the boundary."""
        if self.given is not None and scalar is None:
            of_given = tape_of(self.given)
            return of_given.total(places, total, scalar) if of_given else None

        def take(flow: Flow) -> list[float]:
            pieces = pieces_of(flow)
            return np.ravel(np.sum([total(pieces[place]) for place in places], axis=0)).tolist()

        def weigh(flow: Flow, weights: list[Any]) -> Weights:
            pieces = pieces_of(flow)
            factors = np.array([weight or 0.0 for weight in weights], float)
            units = np.eye(1 if scalar else 9)
            rows = np.zeros((len(pieces), len(units)))
            for place in places:
                like = [_piece_with(pieces[place], unit, scalar) for unit in units]
                rows[place] = [factors @ np.ravel(total(piece)) for piece in like]
            return Weights(
                {Result(Kind.CARRIED, scalar): rows[:, 0]}
                if scalar
                else {Result(Kind.TOTALS): rows}
            )

        results = [AdjFloat(value) for value in take(self.record.value.stage.flow)]
        _Results(self.record, results, take, weigh)
        return results[0] if len(results) == 1 else np.array(results, object)

    def at(self, function: fd.Function, points: np.ndarray, values: np.ndarray) -> Any:
        return values_at(function, points, values)


def _piece_with(piece: BoundaryIntegrals, row: np.ndarray, scalar: str | None) -> BoundaryIntegrals:
    """The piece with the numbers of a row of `Kind.TOTALS`, or with what it carries of a scalar."""
    if scalar:
        return replace(piece, carried={scalar: row[0]})
    area, flux, pressure, *load = row.tolist()
    force, torque = tuple(load[:3]), tuple(load[3:])
    return replace(piece, area=area, flux=flux, pressure=pressure, force=force, torque=torque)


def _weight(flow: Flow, name: str, weight: Any) -> tuple[Result, Any]:
    if name in flow.scalars:
        return Result(Kind.SCALAR, name), entries_of(weight)[weight.cell_node_map().values]
    match name:
        case "velocity":
            return Result(Kind.VELOCITY), entries_of(weight).copy()
        case "pressure":
            return Result(Kind.PRESSURE), entries_of(weight)[weight.cell_node_map().values]
        case "dissipation":
            return Result(Kind.DISSIPATION), float(weight)
    cure = "use the velocity, the pressure, the scalars, the totals or the dissipation"
    raise cannot_differentiate(f"flow.{name}", CURES.get(name, cure))
