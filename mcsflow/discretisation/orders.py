"""The choice between the two orders."""

from typing import Any

from mcsflow.common.errors import InputError
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.lowest_order import LowestOrder
from mcsflow.discretisation.second_order import SecondOrder
from mcsflow.discretisation.spaces import checked_order
from mcsflow.meshes.topology import Topology

ORDERS: dict[int, type[FacetDofs]] = {1: LowestOrder, 2: SecondOrder}


def order_on(topology: Topology, order: Any) -> type[FacetDofs]:
    """The unknowns of the user's order, if that suits the mesh."""
    if checked_order(order) == 1 and topology.is_curved:
        raise InputError(
            "The mesh has curved cells, and order 1 needs straight ones: use order=2, or "
            "--order 2, or a mesh with linear coordinates."
        )
    return ORDERS[int(order)]
