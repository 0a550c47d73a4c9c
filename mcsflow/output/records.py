"""What is known of a flow beside its fields."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from mcsflow.common.settings import Configuration

Vector = tuple[float, float, float]


@dataclass(frozen=True)
class BoundaryIntegrals:
    """The integrals over the boundary facets that carry exactly the tags `tags`.

    Force and torque are those of the fluid on the boundary. The torque is about `centre`.
    `carried` has what leaves of each scalar in unit time.
    """

    tags: tuple[int | str, ...]
    area: float
    flux: float
    pressure: float
    force: Vector
    torque: Vector
    centre: Vector
    carried: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Report:
    """How a flow was computed.

    `seconds` includes the set-up that this solve needed, and `phases` splits it up. `residuals`
    has the relative residual norm before the first iteration and after each one, as far as the
    Krylov method computes them. `stabilised` tells whether the penalties for stretched cells were
    added. `configuration` has what the solver chose, and its tuned numbers, each with its reason.

    After Newton's method, `residuals` are its own, `newton_steps` counts its iterations, and
    `iterations` all Krylov iterations. A flow with inertia has a Reynolds number, of the `speed`
    and the `length`, which `reynolds_basis` names in words. Only the flow that a ConvergenceError
    carries has not `converged`. `scalar_iterations` has the Krylov iterations of each scalar.
    """

    method: str
    solver: str
    cells: int
    unknowns: int
    ranks: int
    iterations: int
    seconds: float
    phases: Mapping[str, float]
    residuals: tuple[float, ...] = field(repr=False)
    stabilised: bool = False
    equations: str = "Stokes"
    order: int = 1
    newton_steps: int = 0
    converged: bool = True
    reynolds: float | None = None
    speed: float | None = None
    length: float | None = None
    configuration: Configuration = field(default=Configuration(), repr=False)
    reynolds_basis: str | None = None
    scalar_iterations: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class RestartData:
    """The numbers with which a run goes on. `times` and `outlets` have the newest level first."""

    name: str
    times: tuple[float, ...]
    outlets: tuple[dict[str, tuple[float, float]], ...]
    rate: float
    averaged_since: float
    capacitors: tuple[str, ...] | None = None


@dataclass(frozen=True)
class Results:
    """The numbers that are stored with a flow's fields. All ranks hold the same.

    `interior_tags` are the facet tags that are on no boundary. A file may lack the estimate.
    `scalars` has the names of the scalars, in the order of their fields.
    """

    report: Report
    dissipation: float
    pieces: tuple[BoundaryIntegrals, ...]
    interior_tags: tuple[int, ...]
    error_estimate: float | None = None
    run: RestartData | None = None
    scalars: tuple[str, ...] = ()
