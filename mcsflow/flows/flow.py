"""A computed flow, and what can be asked of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from mcsflow.common.coefficients import three_numbers
from mcsflow.common.errors import InputError
from mcsflow.common.files import FilePath
from mcsflow.flows.totals import touching
from mcsflow.meshes.coordinates import as_it_was
from mcsflow.meshes.labels import names_of
from mcsflow.meshes.tags import resolve
from mcsflow.meshes.topology import Topology
from mcsflow.methods.interpolation import interpolant
from mcsflow.methods.spaces import NORMAL, TANGENTIAL, VORTICITY, on_mesh
from mcsflow.output import paraview, probes, storage, summary
from mcsflow.output.records import Piece, Report, Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FIELDS = ("velocity", "pressure", "vorticity", "stress", "viscosity", "error_indicator")


@dataclass(frozen=True, eq=False, repr=False)
class Flow:
    """The result of `solve`. Later changes to the problem's data leave it as it is.

    `viscosity` is the one used, constant on each cell. `dissipation` is the power a(u, u) of the
    viscosity and all other terms, which equals the work of all forces. The boundary integrals need
    no communication. `error_estimate` is the estimated relative error in the energy norm, and the
    root of the sum of the squares of the cells' `error_indicator`.

    If the mesh is moved, the Functions move with it, as all of Firedrake's do. The methods of a
    flow go on answering for the mesh as it was.
    """

    velocity: fd.Function
    pressure: fd.Function
    vorticity: fd.Function
    viscosity: fd.Function
    dissipation: float
    error_indicator: fd.Function
    error_estimate: float
    report: Report
    _pieces: tuple[Piece, ...]
    _interior_tags: tuple[int, ...]
    _points: np.ndarray
    _recover_stress: Callable[[fd.MeshGeometry], fd.Function]
    _facet_velocity: fd.Function | None = None

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.velocity.function_space().mesh()

    @cached_property
    def stress(self) -> fd.Function:
        """The viscous stress, without the pressure. Its first use computes it, collectively."""
        stress = on_mesh(self._recover_stress(mesh_as_solved(self)), self.mesh)
        stress.rename("stress")
        return stress

    @property
    def boundaries(self) -> list[int | str]:
        """The tags of the boundary, with UNTAGGED last if there is such a part."""
        tags = {tag for piece in self._pieces for tag in piece.tags}
        return sorted(tags, key=lambda tag: (isinstance(tag, str), tag))

    def _on(self, boundary: Any) -> list[Piece]:
        names = names_of(self.mesh).boundaries
        tags = resolve(boundary, self.boundaries, names, interior=self._interior_tags)
        return touching(self._pieces, tags)

    def area(self, boundary: Any) -> float:
        """The area of a boundary: a tag, a name, or a tuple of them."""
        return sum(piece.area for piece in self._on(boundary))

    def flux(self, boundary: Any) -> float:
        """The volume that leaves through a boundary in unit time."""
        return sum(piece.flux for piece in self._on(boundary))

    def mean_pressure(self, boundary: Any) -> float:
        """The mean over a boundary of the pressure in the cells next to it."""
        return sum(piece.pressure for piece in self._on(boundary)) / self.area(boundary)

    def force(self, boundary: Any) -> np.ndarray:
        """The force of the fluid on a boundary, pressure included."""
        return np.sum([piece.force for piece in self._on(boundary)], axis=0)

    def torque(self, boundary: Any, about: Sequence[float] = (0, 0, 0)) -> np.ndarray:
        """The torque of the fluid on a boundary, about a point."""
        point = three_numbers(about, "about", "a point, such as (0, 0, 0)")
        pieces = self._on(boundary)
        return np.sum([p.torque + np.cross(p.centre - point, p.force) for p in pieces], axis=0)

    def at(self, points: ArrayLike, field: str = "velocity") -> np.ndarray:
        """A field's value at a point, or its values at an array of points. Collective.

        All ranks give the same points and get all values. Where cells meet, the value is the mean
        of theirs. `field` is "velocity", "pressure", "vorticity", "stress", "viscosity" or
        "error_indicator".
        """
        return probes.values_at(self._fields(field)[field], points)

    def write(self, path: FilePath) -> None:
        """Write all fields for ParaView: NAME.pvd, and NAME_0.vtu beside it. Collective."""
        paraview.write(self._fields(*FIELDS), self.error_estimate, path)

    def save(self, path: FilePath) -> None:
        """Store the flow with its mesh in an .h5 file, for `load_flow`. Collective."""
        results = Results(
            self.report, self.dissipation, self._pieces, self._interior_tags, self.error_estimate
        )
        storage.save(self._fields(*FIELDS), results, path)

    def plot(
        self,
        field: str = "velocity",
        *,
        normal: str | Sequence[float] | None = None,
        through: Sequence[float] | None = None,
        streamlines: bool = True,
        path: FilePath | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the flow on a plane, and return the figure. Collective; needs no display.

        Args:
            field: what the colours show, named as in `at`. Vectors and tensors show their norm.
            normal: of the plane: "x", "y", "z" or a vector. By default, the axis along which the
                fluid moves least.
            through: a point of the plane. By default, the middle of the mesh's bounding box.
            streamlines: whether to draw those of the velocity's part in the plane.
            path: a .png, .pdf, .svg or .jpg file to save the figure to.
            ax: the axes to draw in, instead of a new figure's.
        """
        from mcsflow.output import plots  # which loads matplotlib

        fields = self._fields(field, "velocity")
        return plots.plot(
            fields[field], field, fields["velocity"], normal, through, streamlines, path, ax
        )

    def _fields(self, *names: str) -> dict[str, fd.Function]:
        for name in names:
            if not isinstance(name, str) or name not in FIELDS:
                found = repr(name) if isinstance(name, str) else f"a {type(name).__name__}"
                raise InputError(
                    f"The field is {found}: use one of {', '.join(map(repr, FIELDS))}."
                )
        mesh = mesh_as_solved(self)
        return {name: on_mesh(getattr(self, name), mesh) for name in names}

    def _summary(self) -> summary.Summary:
        totals = {
            tag: (self.area(tag), self.flux(tag), self.mean_pressure(tag), *self.force(tag))
            for tag in self.boundaries
        }
        names = names_of(self.mesh).boundaries
        return summary.Summary(self.report, self.dissipation, self.error_estimate, totals, names)

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()


def mesh_as_solved(flow: Flow) -> fd.MeshGeometry:
    """The flow's mesh or, if that has been moved since, a copy of it as it was. Collective."""
    return as_it_was(flow.mesh, flow._points)


def unknowns_of(flow: Flow, topology: Topology) -> np.ndarray:
    """The six unknowns of each owned facet. A loaded flow lacks û, and gets u's trace."""
    u_hat = flow._facet_velocity
    if u_hat is None:
        every = np.arange(topology.facets.owned)
        unknowns = interpolant(topology, flow.velocity, every, 1, interior=True)
    else:
        unknowns = np.empty((topology.facets.owned, 6))
        unknowns[:, TANGENTIAL] = u_hat.dat.data_ro
    unknowns[:, NORMAL] = flow.velocity.dat.data_ro.reshape(-1, 3)
    unknowns[:, VORTICITY] = flow.vorticity.dat.data_ro[:, None]
    return unknowns
