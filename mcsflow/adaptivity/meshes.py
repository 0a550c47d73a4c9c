"""The sequence of adapted meshes. Rank 0 makes each, and all ranks share it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from mcsflow.adaptivity.domain import Domain, domain_of
from mcsflow.adaptivity.estimate import Estimate, children
from mcsflow.adaptivity.gathering import gathered
from mcsflow.common.errors import InputError
from mcsflow.common.parallel import on_root, warn
from mcsflow.meshes import cellwise
from mcsflow.meshes.build import build_mesh
from mcsflow.meshes.files import leading
from mcsflow.meshes.matching import Match
from mcsflow.meshes.topology import Topology
from mcsflow.problems import wellposed

ATTEMPTS = 3
"""A mesh with more cells than are allowed is made again with fewer, so many times in all."""

SHARE_OF_LIMIT = 0.85
"""A mesh aims at no more than this share of the cells that are allowed, since Mmg makes up to a
fifth more than it is asked for."""


class Meshes:
    """It refuses a first mesh that it cannot adapt. Every method is collective.

    Attributes:
        mesh: the latest. The first is the user's, unless order 1 needs straight cells in place of
            its curved ones, or order 2 curved cells in place of facets on a curved wall.
    """

    def __init__(self, mesh: fd.MeshGeometry, order: int) -> None:
        wellposed.check_mesh_kind(mesh)
        self.comm = mesh.comm
        topology = Topology(mesh)
        wellposed.check_cells(topology)
        with leading("Cannot adapt this mesh."):
            if topology.is_periodic:
                raise InputError("It is periodic, and Mmg cannot keep its sides alike.")
            data = gathered(topology)
            stretched = _on_cells(mesh, data.points[data.cells], topology.stretched)
            self._domain: Any = on_root(self.comm, lambda: domain_of(data, stretched, order == 2))
        self.mesh = mesh
        if topology.is_curved and order == 1:
            self.mesh = build_mesh(replace(data, bulges=None), self.comm)
        if not topology.is_curved and order == 2 and self.comm.bcast(self._is_faceted()):
            # The estimate does not see the facets' error, and could accept them.
            self._take(lambda: self._domain.remeshed(np.ones(len(data.cells))))

    def on_root(self, estimate: Estimate) -> Estimate:
        """Return the estimate with all its shares on rank 0, as `remesh` takes it."""
        corners = self._domain.draft.corners if self._domain else np.empty((0, 4, 3))
        return replace(estimate, shares=_on_cells(self.mesh, corners, estimate.shares))

    def remesh(self, estimate: Estimate, count: float, most: float) -> bool:
        """Make a mesh of about `count` cells. Return False if none has `most` cells or fewer."""
        return self._take(lambda: self._attempts(estimate, count, most))

    def _is_faceted(self) -> bool:
        return self._domain is not None and self._domain.shape.is_curved

    def _take(self, remesh: Callable[[], tuple[Domain, list[str]] | None]) -> bool:
        """Distribute the mesh that rank 0 makes, and return whether it has made one."""
        with leading("Cannot remesh."):
            made = on_root(self.comm, remesh)
        domain, messages = made or (None, None)
        if (messages := self.comm.bcast(messages)) is None:
            return False
        for message in messages:
            warn(self.comm, message)
        self._domain = domain
        self.mesh = build_mesh(domain.data if domain else None, self.comm)
        return True

    def _attempts(
        self, estimate: Estimate, count: float, most: float
    ) -> tuple[Domain, list[str]] | None:
        asked = min(count, SHARE_OF_LIMIT * most)
        for _ in range(ATTEMPTS):
            domain, messages = self._domain.remeshed(children(estimate, asked))
            if (made := len(domain.draft.cells)) <= most:
                return domain, messages
            asked *= SHARE_OF_LIMIT * most / made
        return None


def _on_cells(mesh: fd.MeshGeometry, corners: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Move a value on each owned cell of the mesh to the cells that have these corners."""
    match = Match.of(mesh.comm, cellwise.corners(mesh), corners)
    if match is None:
        raise InputError("The mesh has been moved: adapt needs it as it is. Move the first mesh.")
    return match.moved(values.astype(float)[:, None])[:, 0].astype(values.dtype)
