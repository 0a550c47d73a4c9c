"""The solver keeps its iteration counts in every regime of the benchmarks' regimes.py."""

import pytest
from regimes import REGIMES

# Krylov and Newton iterations, as measured with mcsflow 0.1.0 on one rank. Those of a run in time
# are the sums over its time steps.
MEASURED = {
    "cube": (19, 0),
    "cube hdg": (20, 0),
    "duct": (18, 0),
    "duct hdg": (17, 0),
    "duct inflow": (23, 0),
    "duct inflow hdg": (23, 0),
    "junction": (26, 0),
    "junction hdg": (27, 0),
    "particle": (22, 0),
    "particle hdg": (26, 0),
    "contrast": (42, 0),
    "contrast hdg": (47, 0),
    "slit": (11, 0),
    "slit hdg": (11, 0),
    "slit wall layers": (16, 0),
    "slit wall layers hdg": (18, 0),
    "slit long duct": (10, 0),
    "slit long duct hdg": (10, 0),
    "slivers": (27, 0),
    "slivers hdg": (28, 0),
    "drag": (15, 0),
    "drag hdg": (15, 0),
    "drag darcy": (19, 0),
    "drag darcy hdg": (19, 0),
    "outlets": (24, 0),
    "outlets hdg": (26, 0),
    "outlets stiff": (24, 0),
    "plug": (17, 0),
    "cavity": (145, 10),
    "cavity hdg": (123, 9),
    "cylinder": (52, 6),
    "jet": (483, 13),
    "law": (63, 7),
    "law hdg": (53, 7),
    "law thickening": (44, 5),
    "law carreau": (37, 5),
    "time": (77, 0),
    "time hdg": (73, 0),
    "time long steps": (157, 20),
    "time tolerance": (102, 0),
    "time stokes": (61, 0),
    "scalar": (47, 0),
    "scalar reaction": (74, 0),
    "scalar time": (65, 0),
    "buoyancy": (363, 10),
    "order 2": (17, 0),
    "order 2 hdg": (21, 0),
    "order 2 paper": (44, 0),
    "order 2 convection hdg": (36, 4),
    "order 2 law": (38, 5),
}


def allowed(measured):
    """15% more, and at least 2 more: round-off and the mesher's version move a count a little."""
    return max(round(1.15 * measured), measured + 2)


@pytest.mark.parametrize("name", REGIMES)
def test_a_regime_takes_at_most_15_percent_more_iterations_than_measured(name):
    krylov, newton = MEASURED[name]
    found = REGIMES[name]()
    assert 0 < found.krylov <= allowed(krylov)
    assert found.newton <= allowed(newton)
