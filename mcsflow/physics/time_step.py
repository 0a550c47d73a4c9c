"""What the equations of one time step know of the earlier ones."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class TimeLevel:
    """The unknowns of each owned facet at a time, with their boundary values.

    `outlets` has each outlet's pressure and its capacitor's. `scalars` has each one's values.
    `has_own_wind` tells that its step was convected by its own flow, not an extrapolated one.
    """

    time: float
    unknowns: np.ndarray
    outlets: dict[str, tuple[float, float]]
    scalars: dict[str, np.ndarray] = field(default_factory=dict)
    has_own_wind: bool = False


@dataclass(frozen=True, eq=False)
class TimeStep:
    """One implicit step to `time`, in which ∂u/∂t ≈ shift · u − history.

    Attributes:
        history: that part for the unknowns of the facets.
        capacitor_history: that part for the pressure of each outlet's capacitor.
        wind: the extrapolated unknowns that convect, or None if the new ones do.
        dissipation: the last step's, which bounds the energy that backflow may bring.
        shear_rate: the greatest typical shear rate so far.
        scalar_history: the history of each scalar.
    """

    time: float
    shift: float
    history: np.ndarray
    capacitor_history: np.ndarray
    wind: np.ndarray | None
    dissipation: float
    shear_rate: float
    scalar_history: dict[str, np.ndarray] = field(default_factory=dict)
