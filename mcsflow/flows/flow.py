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
from mcsflow.meshes.labels import names_of
from mcsflow.meshes.tags import resolve
from mcsflow.meshes.topology import Topology
from mcsflow.methods.interpolation import interpolant
from mcsflow.methods.spaces import NORMAL, TANGENTIAL, VORTICITY
from mcsflow.output import paraview, probes, storage, summary
from mcsflow.output.records import Piece, Report, Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FIELDS = ("velocity", "pressure", "vorticity", "stress", "viscosity")


@dataclass(frozen=True, eq=False, repr=False)
class Flow:
    """The result of `solve`. Later changes to the problem's data leave it as it is.

    `viscosity` is the one used, constant on each cell. `dissipation` is the power a(u, u) of the
    viscosity and all other terms, which equals the work of all forces. The boundary integrals need
    no communication.
    """

    velocity: fd.Function
    pressure: fd.Function
    vorticity: fd.Function
    viscosity: fd.Function
    dissipation: float
    report: Report
    _pieces: tuple[Piece, ...]
    _interior_tags: tuple[int, ...]
    _recover_stress: Callable[[], fd.Function]
    _facet_velocity: fd.Function | None = None

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.velocity.function_space().mesh()

    @cached_property
    def stress(self) -> fd.Function:
        """The viscous stress, without the pressure. Its first use computes it, collectively."""
        stress = self._recover_stress()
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
        of theirs. `field` is "velocity", "pressure", "vorticity", "stress" or "viscosity".
        """
        return probes.values_at(self._field(field), points)

    def write(self, path: FilePath) -> None:
        """Write all fields for ParaView: NAME.pvd, and NAME_0.vtu beside it. Collective."""
        paraview.write(self._fields(), path)

    def save(self, path: FilePath) -> None:
        """Store the flow with its mesh in an .h5 file, for `load_flow`. Collective."""
        results = Results(self.report, self.dissipation, self._pieces, self._interior_tags)
        storage.save(self._fields(), results, path)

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

        return plots.plot(
            self._field(field), field, self.velocity, normal, through, streamlines, path, ax
        )

    def _field(self, name: str) -> fd.Function:
        if not isinstance(name, str) or name not in FIELDS:
            found = repr(name) if isinstance(name, str) else f"a {type(name).__name__}"
            raise InputError(f"The field is {found}: use one of {', '.join(map(repr, FIELDS))}.")
        return getattr(self, name)

    def _fields(self) -> dict[str, fd.Function]:
        return {name: getattr(self, name) for name in FIELDS}

    def _summary(self) -> summary.Summary:
        totals = {
            tag: (self.area(tag), self.flux(tag), self.mean_pressure(tag), *self.force(tag))
            for tag in self.boundaries
        }
        names = names_of(self.mesh).boundaries
        return summary.Summary(self.report, self.dissipation, totals, names)

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()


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
