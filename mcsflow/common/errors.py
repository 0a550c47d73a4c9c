"""The two ways in which a call can fail. Both are raised on every rank."""

from collections.abc import Sequence
from typing import Any


class InputError(ValueError):
    """The input cannot give a flow. The message names the cause and the cure."""


class ConvergenceError(RuntimeError):
    """An iterative solver stopped short of its tolerance.

    `reason` is PETSc's name for why, and `history` holds each iteration's residual norm. If
    Newton's method has failed, `flow` is its last iterate, marked as unconverged, and else None.
    """

    flow: Any = None

    def __init__(self, message: str, reason: str = "", history: Sequence[float] = ()) -> None:
        super().__init__(message)
        self.reason = reason
        self.history = tuple(history)
