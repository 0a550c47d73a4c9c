"""The length of a time step, from an estimate of its local error.

That is Milne's estimate. The predictor and BDF2 both err by a known multiple of the third
derivative, so with ∂u/∂t ≈ shift · u − history, and the predictor's oldest time t₀,

    error = ‖u − predictor‖ / (1 + shift · (t − t₀)).

For equal steps the factor is 2/11. It is taken of the velocity and of each scalar in L², and of the
Windkessels' pressures. Each is relative to its greatest size so far, or to what its recent rate of
change would make of it in the longest step. The latter lets a run start from rest and cross a jump
in its data.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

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


@dataclass(frozen=True)
class Measure:
    """A part of a time level, the `norm` of its errors, and the `size` to compare them with."""

    part: Callable[[TimeLevel], np.ndarray]
    norm: Callable[[np.ndarray], float]
    size: Callable[[np.ndarray], float]
    is_of_flow: bool = False


def flow_measures(problem: DiscreteProblem) -> list[Measure]:
    """Those of the velocity and of the Windkessels."""

    def energy(x: np.ndarray) -> float:
        return max(problem.comm.allreduce(np.vdot(x, problem.dofs.momentum(1, x)[0])), 0) ** 0.5

    def capacitors(level: TimeLevel) -> np.ndarray:
        return np.array([level.outlets[key][1] for key in problem.outlets.with_capacitors])

    def greatest(pressures: np.ndarray) -> float:
        return abs(pressures).max(initial=0)

    return [
        Measure(lambda level: level.unknowns, energy, energy, is_of_flow=True),
        Measure(capacitors, greatest, greatest, is_of_flow=True),
    ]


class StepControl:
    """It goes on from the `levels` of a run, the newest first. Every method is collective."""

    def __init__(
        self,
        measures: Sequence[Measure],
        levels: Sequence[TimeLevel],
        tolerance: float,
        longest: float,
    ) -> None:
        self.measures = measures
        self.tolerance = tolerance
        self.longest = longest
        # The first step has no predictor, so its whole change counts as its error.
        self.length = levels[0].time - levels[1].time if levels[1:] else tolerance * longest
        self.greatest = np.max([self._sizes(level) for level in levels], axis=0)
        self.rates: list[np.ndarray] = []  # of the steps that the predictor spans

    def next_time(self, now: float, target: float) -> float:
        """The end of the next step. The steps that are left until `target` are of equal length."""
        count = step_count(now, target, self.length)
        return target if count <= 1 else now + (target - now) / count

    def accepts(self, past: Extrapolation, level: TimeLevel, was_solved: bool) -> bool:
        """Judge the step to `level`, and choose the next length.

        If the flow's predictor met its equations to round-off, it `was_solved` no further, and has
        no error.
        """
        greatest = np.maximum(self.greatest, self._sizes(level))
        rates = [self._distances(level, past.levels[0]) / past.length, *self.rates]
        scales = np.maximum(greatest, self.longest * np.max(rates, axis=0))
        gaps = self._distances(level, past.predicted_level)
        errors = divided(gaps, scales) / (1 + past.shift * (past.time - past.times[-1]))
        counted = [was_solved or not measure.is_of_flow for measure in self.measures]
        excess = float(errors[counted].max(initial=0)) / self.tolerance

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

    def _sizes(self, level: TimeLevel) -> np.ndarray:
        return np.array([m.size(m.part(level)) for m in self.measures], float)

    def _distances(self, level: TimeLevel, other: TimeLevel) -> np.ndarray:
        return np.array([m.norm(m.part(level) - m.part(other)) for m in self.measures], float)
