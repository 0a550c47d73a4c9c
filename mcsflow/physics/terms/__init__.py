"""The terms of the momentum equation, a file for each."""

from mcsflow.physics.term import Term, TermData
from mcsflow.physics.terms.convection import Convection
from mcsflow.physics.terms.drag import Drag
from mcsflow.physics.terms.extra import Extra
from mcsflow.physics.terms.mass import Mass
from mcsflow.physics.terms.penalties import MeanPenalty, SlopePenalty
from mcsflow.physics.terms.slip import NavierSlip
from mcsflow.physics.terms.viscous import Viscous

TERMS: list[type[Term]] = [
    Viscous,
    SlopePenalty,
    MeanPenalty,
    Drag,
    NavierSlip,
    Extra,
    Mass,
    Convection,
]
"""Each is asked whether it applies. Their order does not matter."""


def terms_at(data: TermData) -> list[Term]:
    """The terms that the equations have. Nothing is evaluated yet. Collective."""
    return [kind(data) for kind in TERMS if kind.applies(data)]
