"""The warning that a flow is plainly unresolved."""

from mcsflow.common.parallel import warn
from mcsflow.flows.flow import Flow

# From this estimate on, the error of a flow with inertia is twice the strain that its cells hold.
# Wall layers much thinner than the cells exceed it. Coarse but usable meshes stay below it, such as
# a lid-driven cube at Re 100, whose edges no mesh resolves.
UNRESOLVED = 0.9


def warn_if_unresolved(flow: Flow) -> bool:
    """Warn if the flow is plainly unresolved, and return whether it is."""
    is_unresolved = flow.error_estimate > UNRESOLVED
    if is_unresolved:
        when = f" at the time {flow.time:g}" if flow.time else ""
        warn(
            flow.mesh.comm,
            f"The mesh does not resolve the flow{when}: its estimated error is "
            f"{flow.error_estimate:.0%}. Refine the mesh where the field error_indicator is large.",
        )
    return is_unresolved


class ResolutionWatch:
    """Warns of the first unresolved flow in the second half of a run that ends at `until`.

    The first half is exempt, since a start from rest has wall layers that are thinner than any
    cell, and they grow.
    """

    def __init__(self, until: float) -> None:
        self.since = until / 2
        self.has_warned = False

    def check(self, flow: Flow) -> Flow:
        """Return the flow, after the warning if that is due."""
        if flow.time > self.since and not self.has_warned:
            self.has_warned = warn_if_unresolved(flow)
        return flow
