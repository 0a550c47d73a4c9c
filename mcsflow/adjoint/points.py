"""The values of a field at points, on the tape."""

from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat

from mcsflow.adjoint.blocks import Operation
from mcsflow.adjoint.refusal import cannot_differentiate
from mcsflow.adjoint.samples import through_cell_values
from mcsflow.meshes import cellwise
from mcsflow.output import probes

NODES = {degree: count for count, degree in cellwise.DEGREES.items()}


class _Points(Operation):
    def __init__(self, function: fd.Function, points: np.ndarray, values: list[AdjFloat]) -> None:
        super().__init__([function, function.function_space().mesh()], values)
        self.points = points

    def forward(self, inputs: list[Any]) -> list[AdjFloat]:
        return [AdjFloat(value) for value in probes.values_at(inputs[0], self.points).ravel()]

    def backward(self, inputs: list[Any], weights: list[Any], wanted: list[int]) -> list[Any]:
        if wanted != [0]:
            raise cannot_differentiate("flow.at by the mesh", "use an integral of the field")
        function, mesh = inputs
        nodes = cellwise.positions(mesh)
        cells, which, barycentric = probes.locate(nodes, self.points)
        hits = mesh.comm.allreduce(np.bincount(which, minlength=len(self.points)))
        shares = np.reshape([weight or 0.0 for weight in weights], (len(hits), -1)) / hits[:, None]
        count = NODES[function.ufl_element().embedded_superdegree]
        shapes = cellwise.evaluated(np.tile(np.eye(count), (len(cells), 1, 1)), barycentric)
        by_values = np.zeros((len(nodes), count, shares.shape[1]))
        np.add.at(by_values, cells, shapes[..., None] * shares[which, None])
        by_values = by_values.reshape(len(nodes), count, *function.ufl_shape)
        return [through_cell_values(function.function_space(), by_values)]

    def __str__(self) -> str:
        return "values at points"


def values_at(function: fd.Function, points: np.ndarray, values: np.ndarray) -> Any:
    """The function's `values` at the points, as AdjFloats."""
    results = [AdjFloat(value) for value in values.ravel()]
    _Points(function, points.reshape(-1, 3), results)
    return np.array(results, object).reshape(values.shape)[()]
