"""Matrix-free kernels in C. The forms define their operators, and the tests compare the two."""

from functools import cache
from pathlib import Path

import FIAT
import numpy as np
from mpi4py import MPI

from mcsflow.backend.compiled import Library
from mcsflow.common.quadrature import rule


@cache
def normal_traces() -> tuple[np.ndarray, float]:
    """u·c at a facet's corners for its three BDM functions, and ω·c for its RT function.

    c is the cross product of the facet's edges. The Piola map keeps these on every facet.
    """
    cell = FIAT.ufc_simplex(3)
    corners = np.array(cell.vertices[1:])
    c = np.cross(corners[1] - corners[0], corners[2] - corners[0])
    bdm, rt = (
        np.einsum("kda,d->ak", element(cell, 1).tabulate(0, corners)[0, 0, 0], c)
        for element in (FIAT.BrezziDouglasMarini, FIAT.RaviartThomas)
    )
    return bdm[:, :3], float(rt[0, 0])


def flux_weight() -> float:
    """A facet's flux along c, over its first unknown. The other unknowns carry no flux."""
    return float(normal_traces()[0][:, 0].mean() / 2)


def library(comm: MPI.Comm, *names: str) -> Library:
    """The functions of the C files `names`, which follow cell.c. Collective."""
    bdm, rt = normal_traces()
    macros = {"BDM_TRACE": _braces(bdm), "BDM_DOFS": _braces(np.linalg.inv(bdm)), "RT_TRACE": rt}
    points = rule(3, 3)[0]  # whose weights are equal
    macros |= {"POINTS": len(points), "FACET_POINTS": _braces(points)}
    return Library(
        [Path(__file__).with_name(f"{name}.c") for name in ("cell", *names)], macros, comm
    )


def _braces(matrix: np.ndarray) -> str:
    cleaned = np.where(abs(matrix) < 1e-13, 0.0, matrix)
    return str(cleaned.tolist()).replace("[", "{").replace("]", "}")
