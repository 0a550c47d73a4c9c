"""A computed flow, and what can be asked of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import FrozenInstanceError, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import annotate_tape, no_annotations, stop_annotating

from mcsflow.common.coefficients import three_numbers
from mcsflow.common.errors import InputError
from mcsflow.common.field_names import AVERAGES, FIELDS, WALL_FIELDS
from mcsflow.common.files import FilePath
from mcsflow.common.parallel import on_root, warn
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.orders import ORDERS
from mcsflow.discretisation.spaces import Spaces, filled, on_mesh
from mcsflow.flows.averages import Averages
from mcsflow.flows.run import Run
from mcsflow.flows.totals import sums_by_tags, touching
from mcsflow.meshes.cellwise import from_cell_values
from mcsflow.meshes.coordinates import as_it_was
from mcsflow.meshes.labels import names_of
from mcsflow.meshes.tags import resolve
from mcsflow.meshes.topology import Topology
from mcsflow.output import flowfile, paraview, probes, storage, summary
from mcsflow.output.history import History, require_scalar, row_of
from mcsflow.output.records import BoundaryIntegrals, Report, RestartData, Results
from mcsflow.output.wall import gather_wall
from mcsflow.physics.time_step import TimeLevel
from mcsflow.transport.system import SolvedScalar

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Total = Callable[[BoundaryIntegrals], Any]
"""A number or a vector that is linear in the integrals over a piece of the boundary."""


class Tape(Protocol):
    """What puts a flow's results on pyadjoint's tape, as they are asked for."""

    def add_fields(self, flow: "Flow", names: Sequence[str]) -> None:
        """Record these attributes of the flow."""

    def total(self, places: list[int], total: Total, scalar: str | None) -> Any:
        """The sum over the pieces in these places, or None if it depends on nothing there."""

    def at(self, function: fd.Function, points: np.ndarray, values: np.ndarray) -> Any:
        """The function's values at the points."""


class _derived_field(cached_property):
    """A field that is computed at its first use, and is on the tape if its flow is."""

    def __get__(self, flow: Any, owner: Any = None) -> Any:
        with stop_annotating():
            function = super().__get__(flow, owner)
        if flow is not None and (tape := tape_of(flow)) and annotate_tape():
            tape.add_fields(flow, [str(self.attrname)])
        return function

    def __set__(self, flow: Any, value: Any) -> None:
        """With this method, each use comes here, and not only the first."""
        raise FrozenInstanceError(f"cannot assign to field {self.attrname!r}")


@dataclass(frozen=True, eq=False, repr=False)
class Flow:
    """The result of `solve` or of a time step. Later changes to the data leave it as it is.

    `viscosity` is the one used, in the pressure's space. `dissipation` is the power a(u, u) of the
    viscosity and all other terms but the inertia. `wall_shear` is the tangential force per area of
    the fluid on each facet of the walls, and zero on other facets. The boundary integrals need no
    communication. `error_estimate` is the estimated relative error in the energy norm, and the root
    of the sum of the squares of the cells' `error_indicator`. `scalars` has a Function for each of
    the problem's scalars, by its name.

    If the mesh is moved, the Functions move with it, as all of Firedrake's do. The methods of a
    flow go on answering for the mesh as it was.

    While pyadjoint annotates, the fields, the totals and the values of `at` are on its tape.
    """

    velocity: fd.Function
    pressure: fd.Function
    vorticity: fd.Function
    viscosity: fd.Function
    dissipation: float
    error_indicator: fd.Function
    error_estimate: float
    report: Report
    wall_shear: fd.Function
    _walls: fd.Function
    _pieces: tuple[BoundaryIntegrals, ...]
    _interior_tags: tuple[int, ...]
    _points: np.ndarray
    _recover_stress: Callable[[fd.MeshGeometry], fd.Function]
    _facet_velocity: fd.Function | None = None
    time: float = 0.0
    _run: Run | None = None
    scalars: Mapping[str, fd.Function] = field(default_factory=dict)
    _tape: Tape | None = None

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.velocity.function_space().mesh()

    @_derived_field
    def stress(self) -> fd.Function:
        """The viscous stress, without the pressure. Its first use computes it, collectively."""
        stress = on_mesh(self._recover_stress(mesh_as_solved(self)), self.mesh)
        stress.rename("stress")
        return stress

    @_derived_field
    def mean_wall_shear(self) -> fd.Function:
        """TAWSS, the average of |wall_shear| over the run so far. Its first use is collective."""
        values = self._averages().mean_shear(self.time)
        return Spaces(self.mesh).on_facets(values, "mean_wall_shear")

    @_derived_field
    def oscillatory_index(self) -> fd.Function:
        """OSI, (1 − |∫ wall_shear dt| / ∫ |wall_shear| dt) / 2. Its first use is collective."""
        values = self._averages().oscillatory_index()
        return Spaces(self.mesh).on_facets(values, "oscillatory_index")

    @_derived_field
    def relative_residence_time(self) -> fd.Function:
        """RRT, 1 / ((1 − 2 OSI) TAWSS), or 0 without any shear. Its first use is collective."""
        values = self._averages().residence_time(self.time)
        return Spaces(self.mesh).on_facets(values, "relative_residence_time")

    @_derived_field
    def mean_velocity(self) -> fd.Function:
        """The average of the velocity, over the time of the others. Its first use is collective."""
        averages = self._averages()
        if averages.velocity is None:
            raise InputError(
                "This run was stored without its mean velocity, by an earlier release: go on with "
                f"new averages, by average_from={self.time:g} or --average-from."
            )
        mean = averages.velocity / (self.time - averages.since)
        return filled(self.velocity.function_space(), mean, "mean_velocity")

    def _averages(self) -> Averages:
        if self._run is None or not has_averages(self):
            since = f"begin at {self._run.averages.since:g}" if self._run else "need evolve"
            raise InputError(
                f"This flow has no averages over time, which {since}: use velocity or wall_shear."
            )
        return self._run.averages

    @property
    def history(self) -> History:
        """The boundaries' totals at every step of the run, up to this one."""
        if self._run is None:
            raise InputError("A steady flow has no history: use evolve.")
        if self._tape and annotate_tape():
            warn(
                self.mesh.comm,
                "flow.history is not on pyadjoint's tape, so a functional of it has no gradient: "
                "take each step's totals from its own flow, or pause the tape.",
            )
        names = {tag: name for name, tag in reversed(names_of(self.mesh).boundaries.items())}
        labels = {tag: names.get(tag, str(tag)) for tag in self.boundaries}  # type: ignore[arg-type]
        rows = self._run.rows()
        return History(rows, self._pieces, list(self.scalars), self._on, labels, self.mesh.comm)

    @property
    def boundaries(self) -> list[int | str]:
        """The tags of the boundary, with UNTAGGED last if there is such a part."""
        tags = {tag for piece in self._pieces for tag in piece.tags}
        return sorted(tags, key=lambda tag: (isinstance(tag, str), tag))

    def _on(self, boundary: Any) -> list[BoundaryIntegrals]:
        names = names_of(self.mesh).boundaries
        tags = resolve(boundary, self.boundaries, names, interior=self._interior_tags)
        return touching(self._pieces, tags)

    def _total(self, boundary: Any, total: Total, scalar: str | None = None) -> Any:
        pieces = self._on(boundary)
        if self._tape and annotate_tape():
            places = [self._pieces.index(piece) for piece in pieces]
            if (taped := self._tape.total(places, total, scalar)) is not None:
                return taped
        value = np.sum([total(piece) for piece in pieces], axis=0)
        return value if value.ndim else float(value)

    def area(self, boundary: Any) -> float:
        """The area of a boundary: a tag, a name, or a tuple of them."""
        return self._total(boundary, lambda piece: piece.area)

    def flux(self, boundary: Any, scalar: str | None = None) -> float:
        """The volume that leaves through a boundary in unit time, or so much of a scalar.

        That of a scalar is all that is carried and diffused.
        """
        if scalar is None:
            return self._total(boundary, lambda piece: piece.flux)
        require_scalar(scalar, list(self.scalars))
        return self._total(boundary, lambda piece: piece.carried[scalar], scalar)

    def mean_pressure(self, boundary: Any) -> float:
        """The mean over a boundary of the pressure in the cells next to it."""
        return self._total(boundary, lambda piece: piece.pressure) / self.area(boundary)

    def force(self, boundary: Any) -> np.ndarray:
        """The force of the fluid on a boundary, pressure included."""
        return self._total(boundary, lambda piece: piece.force)

    def torque(self, boundary: Any, about: Sequence[float] = (0, 0, 0)) -> np.ndarray:
        """The torque of the fluid on a boundary, about a point."""
        point = three_numbers(about, "about", "a point, such as (0, 0, 0)")
        return self._total(boundary, lambda p: p.torque + np.cross(p.centre - point, p.force))

    def at(self, points: ArrayLike, field: str = "velocity") -> np.ndarray:
        """A field's value at a point, or its values at an array of points. Collective.

        All ranks give the same points and get all values. Where cells meet, the value is the mean
        of theirs. `field` is "velocity", "pressure", "vorticity", "stress", "viscosity",
        "error_indicator", a scalar's name or, in a run, "mean_velocity".
        """
        with stop_annotating():
            values = probes.values_at(self._fields(field)[field], points)
        if self._tape and annotate_tape():
            function = self.scalars[field] if field in self.scalars else getattr(self, field)
            return self._tape.at(function, np.asarray(points, float), np.asarray(values))
        return values

    @no_annotations
    def write(self, path: FilePath, *, wall: bool | None = None) -> None:
        """Write all fields for ParaView: NAME.pvd, and NAME_0.vtu beside it. Collective.

        A flow of `evolve` joins the earlier flows of its run in NAME.pvd, as a series. With `wall`,
        which is the default for such a flow, NAME_wall.pvd has the wall and its shear stress.
        """
        surface = None
        numbers = {"error_estimate": self.error_estimate}
        if self._run if wall is None else wall:
            names = WALL_FIELDS if has_averages(self) else WALL_FIELDS[:1]
            functions = self._as_solved("_walls", "pressure", *names)
            surface = gather_wall(functions.pop("_walls"), functions)
        numbers |= {"TimeValue": self.time} if self._run else {}
        numbers |= {} if self.report.converged else {"unconverged": 1}
        moment = (self._run.name, self.time) if self._run else None
        paraview.write(
            self._fields(*_fields_of(self), *self.scalars), numbers, surface, moment, path
        )

    @no_annotations
    def save(self, path: FilePath) -> None:
        """Store the flow with its mesh in an .h5 file, for `load_flow`. Collective.

        A run can go on from it. An earlier file is replaced only once the new one is whole. An
        HDF5 file of another kind, such as a mesh, is never replaced.
        """
        comm = self.mesh.comm
        target = comm.bcast(on_root(comm, lambda: flowfile.checked_target(path)))
        flowfile.write(comm, target, *contents_of(self))

    @no_annotations
    def plot(
        self,
        field: str = "velocity",
        *,
        normal: str | Sequence[float] | None = None,
        through: Sequence[float] | None = None,
        zoom: float | None = None,
        limits: Sequence[float | None] | None = None,
        log: bool | None = None,
        streamlines: bool = True,
        path: FilePath | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the flow on a slice, or a map of the wall, and return the figure. Collective.

        By default the slice is a plane along the flow, through the middle of the mesh or of a body
        in it. A vessel that winds out of that plane is shown on its mid-surface instead.

        Args:
            field: what the colours show, named as in `at`. Vectors and tensors show their norm.
                "wall_shear", "mean_wall_shear", "oscillatory_index" and "relative_residence_time"
                give the wall, as it is seen along `normal`.
            normal: of the plane: "x", "y", "z" or a vector.
            through: a point of the plane, and the centre of a zoom.
            zoom: how many times to magnify. 1 shows the whole. By default a small body is shown
                from near.
            limits: the values at the ends of the colour scale. Either may be None.
            log: whether that scale is logarithmic. By default it is so only on a wall that would
                otherwise have nearly one colour.
            streamlines: whether to draw those of the velocity's part in the plane.
            path: a .png, .pdf, .svg or .jpg file to save the figure to.
            ax: the axes to draw in, instead of a new figure's.
        """
        from mcsflow.output import choices, plots, wall_plots  # which load matplotlib

        chosen = choices.Choices.checked(
            self.mesh.comm,
            normal=normal,
            through=through,
            zoom=zoom,
            limits=limits,
            log=log,
            streamlines=streamlines,
            path=path,
            ax=ax,
        )
        if isinstance(field, str) and field in WALL_FIELDS:
            marker, function = self._as_solved("_walls", field).values()
            return wall_plots.plot(function, field, marker, self._when(field), chosen)
        motion = "mean_velocity" if isinstance(field, str) and field in AVERAGES else "velocity"
        fields = self._fields(field, motion)
        (marker,) = self._as_solved("_walls").values()
        return plots.plot(fields[field], field, fields[motion], marker, self._when(field), chosen)

    def _when(self, field: str) -> str:
        """The time of a field, for a title. A steady flow has none."""
        if field in AVERAGES:
            return f"t = {self._averages().since:.6g} to {self.time:.6g}"
        return f"t = {self.time:.6g}" if self._run else ""

    def _fields(self, *names: str) -> dict[str, fd.Function]:
        known = (*FIELDS, "mean_velocity", *self.scalars)
        for name in names:
            if not isinstance(name, str) or name not in known:
                found = repr(name) if isinstance(name, str) else f"a {type(name).__name__}"
                raise InputError(
                    f"The field is {found}: use one of {', '.join(map(repr, known))}. On the wall, "
                    f"plot also takes {', '.join(map(repr, WALL_FIELDS))}."
                )
        return self._as_solved(*names)

    def _as_solved(self, *names: str) -> dict[str, fd.Function]:
        mesh = mesh_as_solved(self)
        found = (self.scalars[n] if n in self.scalars else getattr(self, n) for n in names)
        return {name: on_mesh(f, mesh) for name, f in zip(names, found, strict=True)}

    @no_annotations
    def _summary(self) -> summary.Summary:
        totals = {
            tag: (self.area(tag), self.flux(tag), self.mean_pressure(tag), *self.force(tag))
            + tuple(self.flux(tag, name) for name in self.scalars)
            for tag in self.boundaries
        }
        names = names_of(self.mesh).boundaries
        numbers = (float(self.dissipation), float(self.error_estimate))
        time = self.time if self._run else None
        return summary.Summary(self.report, *numbers, totals, names, time)

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()


def mesh_as_solved(flow: Flow) -> fd.MeshGeometry:
    """The flow's mesh or, if that has been moved since, a copy of it as it was. Collective."""
    return as_it_was(flow.mesh, flow._points)


def unknowns_of(flow: Flow, dofs: FacetDofs) -> np.ndarray:
    """The unknowns of each owned facet. Where the flow lacks a û of that order, it is u's trace."""
    velocity = on_mesh(flow.velocity, dofs.topology.mesh)
    u_hat = flow._facet_velocity
    if flow.report.order == dofs.order and u_hat is not None:
        return dofs.join(velocity.dat.data_ro, u_hat.dat.data_ro, flow.vorticity.dat.data_ro)
    x = dofs.interpolant(velocity, np.arange(dofs.facets.owned), 4, interior=True)
    if flow.report.order == dofs.order:
        return dofs.join(velocity.dat.data_ro, x[:, dofs.tangential], flow.vorticity.dat.data_ro)
    return x


def contents_of(flow: Flow) -> tuple[flowfile.Header, flowfile.Arrays]:
    """All that a file holds of a flow. Collective."""
    functions = flow._as_solved(*_fields_of(flow), "wall_shear", "_walls")
    run = flow._run
    memory = None
    functions["wall"] = functions.pop("_walls")
    dofs = ORDERS[flow.report.order](Topology(functions["wall"].function_space().mesh()))
    spaces = dofs.spaces
    functions["facet_velocity"] = spaces.on_facets(dofs.free_of_frames(unknowns_of(flow, dofs)))
    for k, function in enumerate(flow.scalars.values()):
        functions[f"scalar_{k}"] = on_mesh(function, spaces.mesh)
    if run:
        for i, earlier in enumerate(run.levels[1:], 1):
            for k, name in enumerate(flow.scalars):
                values = earlier.scalars[name]
                functions[f"earlier_{i}/scalar_{k}"] = from_cell_values(spaces.mesh, values)
        for i, x in enumerate((level.unknowns for level in run.levels[1:]), 1):
            u, _, *omega = dofs.unpack(x).subfunctions
            level = u, spaces.on_facets(dofs.free_of_frames(x)), *omega
            functions |= zip(
                (f"earlier_{i}/{name}" for name in flowfile.KINEMATIC), level, strict=False
            )
        functions["shear_integrals"] = spaces.on_facets(run.averages.shear)
        times, outlets = zip(*((level.time, level.outlets) for level in run.levels), strict=True)
        memory = RestartData(run.name, times, outlets, run.rate, run.averages.since, run.capacitors)
    numbers = (flow.dissipation, flow._pieces, flow._interior_tags, flow.error_estimate)
    results = Results(flow.report, *numbers, memory, tuple(flow.scalars))
    header = flowfile.Header(names_of(flow.mesh), results, run.rows() if run else None)
    return header, storage.arrays_of(dofs.topology, functions)


def with_step(
    flow: Flow, earlier: Run, old_shear: np.ndarray | None, level: TimeLevel, rate: float
) -> Flow:
    """The flow as the next of a run, whose wall shear was `old_shear`, if that is known."""
    shear = flow.wall_shear.dat.data_ro
    old = shear if old_shear is None else old_shear
    velocity = flow.velocity.dat.data_ro
    averages = earlier.averages.after(earlier.levels[0].time, level.time, old, shear, velocity)
    totals = (earlier.totals, row_of(level.time, flow._pieces, list(flow.scalars))[None])
    levels = (level, *earlier.levels[:2])
    run = replace(earlier, levels=levels, rate=rate, averages=averages, totals=totals)
    return replace(flow, _run=replace(run, dissipation=float(flow.dissipation)))


def with_scalars(flow: Flow, topology: Topology, solved: Mapping[str, SolvedScalar]) -> Flow:
    """The flow with these scalars in place of its own. Collective."""
    outflows = np.column_stack([scalar.outflow for scalar in solved.values()])
    sums = {frozenset(tags): own for tags, own in sums_by_tags(topology, outflows).items()}
    pieces = tuple(
        replace(piece, carried=dict(zip(solved, sums[frozenset(piece.tags)].tolist(), strict=True)))
        for piece in flow._pieces
    )
    report = replace(flow.report, scalar_iterations={n: s.iterations for n, s in solved.items()})
    scalars = {name: scalar.function for name, scalar in solved.items()}
    return replace(flow, scalars=scalars, report=report, _pieces=pieces)


def without_run(flow: Flow) -> Flow:
    """The flow as a steady one."""
    return replace(flow, time=0.0, _run=None)


def with_tape(flow: Flow, tape: Tape | None) -> Flow:
    return replace(flow, _tape=tape)


def tape_of(flow: Flow) -> Tape | None:
    return flow._tape


def pieces_of(flow: Flow) -> tuple[BoundaryIntegrals, ...]:
    return flow._pieces


def level_of(flow: Flow) -> TimeLevel:
    """The level of a flow in time."""
    assert flow._run is not None
    return flow._run.levels[0]


def run_of(flow: Flow) -> Run | None:
    return flow._run


def _fields_of(flow: Flow) -> tuple[str, ...]:
    """The names of the fields that the flow has in its cells."""
    has_mean = has_averages(flow) and flow._averages().velocity is not None
    return (*FIELDS, "mean_velocity") if has_mean else FIELDS


def has_averages(flow: Flow) -> bool:
    return flow._run is not None and flow.time > flow._run.averages.since
