"""The length of a time step, from an estimate of its local error.

That is Milne's estimate. The predictor and BDF2 both err by a known multiple of the third
derivative, so with ∂u/∂t ≈ shift · u − history, and the predictor's oldest time t₀,

    error = ‖u − predictor‖ / (1 + shift · (t − t₀)).

For equal steps the factor is 2/11. It is taken of the velocity in L², and of the Windkessels'
pressures. Each is relative to its greatest size so far, or to what its recent rate of change would
make of it in the longest step. The latter lets a run start from rest and cross a jump in its data.
"""

import math
from collections.abc import Sequence

import numpy as np

from mcsflow.common.tuning import TUNING
from mcsflow.discretisation.matrices import divided
from mcsflow.physics.discrete import DiscreteProblem
from mcsflow.physics.time_step import TimeLevel
from mcsflow.solvers.bdf import Extrapolation

ROUND_OFF = 1e-6  # A rest below this share of dt is no step.
SHORTEST = 1e-7  # of the longest step. A step that fails even so would not succeed if shorter.


def whole_steps(duration: float, dt: float) -> int:
    """How many steps of dt fit into a time, but for round-off."""
    return math.floor(duration / dt + ROUND_OFF)


def step_count(start: float, until: float, dt: float) -> int:
    """How many steps a run takes."""
    return math.ceil((until - start) / dt - ROUND_OFF)


class StepControl:
    """It goes on from the `levels` of a run, the newest first. Every method is collective."""

    def __init__(
        self,
        problem: DiscreteProblem,
        levels: Sequence[TimeLevel],
        tolerance: float,
        longest: float,
    ) -> None:
        self.problem = problem
        self.tolerance = tolerance
        self.longest = longest
        # The first step has no predictor, so its whole change counts as its error.
        self.length = levels[0].time - levels[1].time if levels[1:] else tolerance * longest
        self.greatest = np.max([self._sizes(*self._parts(level)) for level in levels], axis=0)
        self.rates: list[np.ndarray] = []  # of the steps that the predictor spans

    def next_time(self, now: float, target: float) -> float:
        """The end of the next step. The steps that are left until `target` are of equal length."""
        count = step_count(now, target, self.length)
        return target if count <= 1 else now + (target - now) / count

    def accepts(self, past: Extrapolation, level: TimeLevel, was_solved: bool) -> bool:
        """Judge the step to `level`, and choose the next length.

        If the predictor met the equations to round-off, nothing `was_solved`, and it has no error.
        """
        new = self._parts(level)
        old = self._parts(past.levels[0])
        predicted = self._parts(past.predicted_level)
        greatest = np.maximum(self.greatest, self._sizes(*new))
        rates = [self._sizes(new[0] - old[0], new[1] - old[1]) / past.length, *self.rates]
        scales = np.maximum(greatest, self.longest * np.max(rates, axis=0))
        gaps = self._sizes(new[0] - predicted[0], new[1] - predicted[1])
        errors = divided(gaps, scales) / (1 + past.shift * (past.time - past.times[-1]))
        excess = was_solved * float(errors.max()) / self.tolerance

        factor = TUNING.step_safety / excess ** (1 / 3) if excess else np.inf
        self.length = past.length * np.clip(factor, TUNING.min_step_factor, TUNING.max_step_factor)
        if excess > 1:
            return False
        self.greatest = greatest
        self.rates = rates[:2]
        return True

    def shorten(self, length: float) -> None:
        """Choose the next length after a step whose equations could not be solved."""
        self.length = TUNING.min_step_factor * length

    @property
    def is_exhausted(self) -> bool:
        return self.length < SHORTEST * self.longest

    def _parts(self, level: TimeLevel) -> tuple[np.ndarray, np.ndarray]:
        capacitors = [level.outlets[key][1] for key in self.problem.outlets.with_capacitors]
        return level.unknowns, np.array(capacitors)

    def _sizes(self, x: np.ndarray, capacitors: np.ndarray) -> np.ndarray:
        square = self.problem.comm.allreduce(np.vdot(x, self.problem.dofs.momentum(1, x)[0]))
        return np.array([max(square, 0) ** 0.5, abs(capacitors).max(initial=0)])
