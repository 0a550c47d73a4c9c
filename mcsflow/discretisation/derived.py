"""The names of the coefficients that NumPy computes for forms.

UFL cannot see how such a coefficient follows from the data and the mesh. Its name tells the adjoint
which chain rule applies, and a coefficient without one of these names is refused there.
"""

from enum import StrEnum


class Derived(StrEnum):
    MARKER = "marker of facets"
    """It picks some facets, and depends on nothing."""
    DRAG = "drag of each cell"
    INVERSE_SLIP_LENGTH = "inverse slip length of each facet"
    SLOPE_WEIGHT = "weight of the slope penalty"
    MEAN_WEIGHT = "weight of the mean penalty"
    STRESS_BASIS = "tensors of the stress basis"
    WIND = "convecting velocity"
    NORMAL_BACKFLOW = "backflow's weight theta"
    TANGENTIAL_BACKFLOW = "backflow's weight tau"
