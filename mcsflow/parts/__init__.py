"""The pieces of the methods, for building other solvers and for measuring the methods.

A vector of the kinematic space holds six degrees of freedom a facet: three of u·n, two of û and
one of ω·n. At order 2 it holds twelve. A pressure vector holds each cell's mean.
Everything here is collective.
"""

from mcsflow.discretisation.spaces import Spaces
from mcsflow.flows.norms import error_norms
from mcsflow.parts.discretisation import Discretisation
from mcsflow.parts.eigenvalues import Spectrum, extreme_eigenvalue, spectrum
from mcsflow.parts.firedrake_pc import CyclePC

__all__ = [
    "CyclePC",
    "Discretisation",
    "Spaces",
    "Spectrum",
    "error_norms",
    "extreme_eigenvalue",
    "spectrum",
]
