"""From a problem to a flow: the linear system, its preconditioner, and the verdict."""
