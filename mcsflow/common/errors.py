"""The two ways in which a call can fail. Both are raised on every rank."""

from mcsflow.preconditioners.errors import ConvergenceError

__all__ = ["ConvergenceError", "InputError"]


class InputError(ValueError):
    """The input cannot give a flow. The message names the cause and the cure."""
