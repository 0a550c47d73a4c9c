"""Matrix-free kernels in C. The forms define their operators, and the tests compare the two."""

from collections.abc import Mapping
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


def library(
    comm: MPI.Comm, *names: str, tables: Mapping[str, np.ndarray | int] | None = None
) -> Library:
    """The functions of the C files `names`, which follow cell.c. Collective.

    Each of the `tables` becomes a macro.
    """
    macros = _common_macros() | {name: _braces(value) for name, value in (tables or {}).items()}
    return Library(
        [Path(__file__).with_name(f"{name}.c") for name in ("cell", *names)], macros, comm
    )


@cache
def _common_macros() -> dict[str, str]:
    bdm, rt = normal_traces()
    points = rule(3, 3)[0]  # whose weights are equal
    tables: dict[str, np.ndarray | float] = {
        "BDM_TRACE": bdm,
        "BDM_DOFS": np.linalg.inv(bdm),
        "RT_TRACE": rt,
    }
    tables |= {"POINTS": len(points), "FACET_POINTS": points}
    return {name: _braces(value) for name, value in tables.items()}


def _braces(table: np.ndarray | float) -> str:
    """A number, or the initialiser of an array, in which round-off has become zero."""
    cleaned = np.where(np.abs(table) < 1e-13, 0, table)
    return str(cleaned.tolist()).replace("[", "{").replace("]", "}")
