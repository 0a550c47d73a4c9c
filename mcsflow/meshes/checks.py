"""The checks that a file's tetrahedra must pass before PETSc sees them."""

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.common.memory import ADVICE, available_memory
from mcsflow.meshes.facets import all_facets, row_keys

MAX_CELLS = 100_000_000
"""Firedrake keeps 15 entities for each cell, and 32-bit indices must reach them all."""

BYTES_PER_CELL = 1000
"""Rank 0 needs this much memory to build and distribute a mesh."""

FLATNESS = 1e-12
"""A cell is flat if six times its volume is less than this times its longest edge cubed."""

_ROUNDING = 8 * np.finfo(float).eps
"""The coordinates' relative error, with a margin for the sums and products of a determinant."""

EDGES = ((0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3))


def check_size(n_cells: int) -> None:
    """Refuse a mesh that is too large for 32-bit indices or for this machine."""
    if n_cells > MAX_CELLS:
        raise InputError(
            f"It has {n_cells:,} cells, and 32-bit indices allow {MAX_CELLS:,}. Use a coarser mesh."
        )
    needed = n_cells * BYTES_PER_CELL
    available = available_memory()
    if needed > available:
        raise InputError(
            f"Its {n_cells:,} cells need {needed / 1e9:.1f} GB on rank 0, and "
            f"{available / 1e9:.1f} GB are free. Use a coarser mesh or a larger machine. " + ADVICE
        )


def check_cells(points: np.ndarray, cells: np.ndarray) -> None:
    """Refuse cells that do not fill a region of space once: flat, folded or overlapping ones."""
    n_wrong = np.count_nonzero(~np.isfinite(points).all(axis=1))
    if n_wrong:
        raise InputError(
            f"Coordinates are NaN or infinite at {n_wrong:,} of its vertices. Export it again."
        )
    cells = np.sort(cells, axis=1)
    orientation = _orientations(points, cells)
    flat = cells[orientation == 0]
    if len(flat):
        raise InputError(
            f"It has flat cells, without volume: {locate(points, flat)}. Mesh it again, "
            "with the generator's optimisation switched on."
        )
    facets = all_facets(cells)
    keys = row_keys(facets)
    order = np.argsort(keys)
    keys = keys[order]
    crowded = order[2:][keys[2:] == keys[:-2]]
    if len(crowded):
        raise InputError(
            f"It has facets shared by more than two cells: {locate(points, facets[crowded])}. "
            "Its volumes overlap: fragment or fuse them, and mesh again."
        )
    # With vertices in ascending order, this says on which side of each facet its cell lies.
    side = np.outer(orientation, np.array([1, -1, 1, -1], np.int8)).ravel()[order]
    folded = order[1:][(keys[1:] == keys[:-1]) & (side[1:] == side[:-1])]
    if len(folded):
        raise InputError(
            "It is tangled. There are facets with both their cells on the same side: "
            f"{locate(points, facets[folded])}. Mesh it again, or move its nodes less."
        )


def locate(points: np.ndarray, simplices: np.ndarray) -> str:
    """Say how many `simplices` there are and where the first one is, for a message."""
    centre = ", ".join(f"{x:.6g}" for x in points[simplices[0]].mean(axis=0))
    return f"{len(simplices):,} in all, the first at ({centre})"


def _orientations(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Compute sign det(x₁ − x₀, x₂ − x₀, x₃ − x₀) for each cell, or 0 if the cell is flat."""
    points = np.ldexp(points, -np.frexp(np.abs(points).max())[1])  # Exact, and cannot overflow.
    corners = [points[column] for column in cells.T]
    a, b, c = (corner - corners[0] for corner in corners[1:])
    determinant = np.einsum("ij,ij->i", a, np.cross(b, c))
    longest = np.max([np.linalg.norm(corners[i] - corners[j], axis=1) for i, j in EDGES], axis=0)
    rounding = _ROUNDING * np.abs(corners[0]).max(axis=1)
    flat = np.abs(determinant) <= (FLATNESS * longest + rounding) * longest**2
    return np.where(flat, 0, np.sign(determinant)).astype(np.int8)
