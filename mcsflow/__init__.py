"""Exactly divergence-free, pressure-robust incompressible flow in three dimensions, on Firedrake.

Names are imported on first use, so that the command line starts without Firedrake.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "common.errors": ("ConvergenceError", "InputError"),
    "meshes.load": ("load_mesh",),
    "meshing.geometry": ("mesh_geometry",),
    "meshing.regions": ("Ball", "Box"),
    "meshes.info": ("mesh_info",),
    "meshes.tags": ("UNTAGGED",),
    "problems.conditions": (
        "Inflow",
        "NoSlip",
        "Pressure",
        "Slip",
        "Traction",
        "Velocity",
        "Resistance",
        "Windkessel",
    ),
    "problems.rheology": ("CarreauYasuda", "PowerLaw", "ShearDependent"),
    "problems.scalars": ("Flux", "Scalar", "Transfer", "Value"),
    "problems.tables": ("load_table",),
    "problems.problem": ("NavierStokesProblem", "StokesProblem"),
    "simulation.transport_problem": ("TransportProblem",),
    "simulation.solver": ("FlowSolver", "StokesSolver", "solve"),
    "simulation.evolve": ("evolve",),
    "simulation.periodic_cell": ("permeability",),
    "adaptivity.loop": ("adapt",),
    "flows.flow": ("Flow",),
    "flows.saved": ("load_flow",),
    "output.records": ("Report",),
}
_MODULES = ("paper", "parts", "preconditioners")

__all__ = sorted([*_MODULES, *(name for names in _HOMES.values() for name in names)])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
