"""Averages over the time of a run, by the trapezoidal rule."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from mcsflow.meshes.topology import Topology


@dataclass(frozen=True, eq=False)
class Averages:
    """Integrals over the time from `since` on.

    Attributes:
        shear: those of the wall shear τ and of |τ|, on each owned facet.
        velocity: that of the velocity's owned entries, or None if a stored run lacks it.
        last_velocity: those entries at the end of the integrals.
    """

    since: float
    shear: np.ndarray
    velocity: np.ndarray | None
    last_velocity: np.ndarray

    @classmethod
    def starting(cls, since: float, topology: Topology, velocity: fd.Function) -> "Averages":
        """Those of a run that has this velocity, and has not passed the time `since`."""
        entries = velocity.dat.data_ro.copy()
        return cls(since, np.zeros((topology.facets.owned, 4)), np.zeros_like(entries), entries)

    def restarted(self, since: float) -> "Averages":
        entries = self.last_velocity
        return Averages(since, np.zeros_like(self.shear), np.zeros_like(entries), entries)

    def after(
        self,
        start: float,
        end: float,
        old_shear: np.ndarray,
        new_shear: np.ndarray,
        velocity: np.ndarray,
    ) -> "Averages":
        """With a step added, which ends with the new shear and the `velocity`."""
        share = np.clip((end - self.since) / (end - start), 0, 1)

        def integral(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            return share * (end - start) * (share / 2 * old + (1 - share / 2) * new)

        shear = self.shear + integral(_with_size(old_shear), _with_size(new_shear))
        travel = self.velocity
        if travel is not None:
            travel = travel + integral(self.last_velocity, velocity)
        return Averages(self.since, shear, travel, velocity.copy())

    def mean_shear(self, time: float) -> np.ndarray:
        """TAWSS = ∫|τ| dt / T."""
        return self.shear[:, 3] / (time - self.since)

    def oscillatory_index(self) -> np.ndarray:
        """OSI = (1 − |∫τ dt| / ∫|τ| dt) / 2."""
        net, gross = self._net_and_gross()
        return np.maximum(1 - np.divide(net, gross, out=np.ones_like(net), where=gross > 0), 0) / 2

    def residence_time(self, time: float) -> np.ndarray:
        """RRT = 1 / ((1 − 2 OSI) TAWSS) = T / |∫τ dt|, and zero where there is never any shear."""
        net, gross = self._net_and_gross()
        with np.errstate(divide="ignore"):
            return np.where(gross > 0, (time - self.since) / net, 0)

    def _net_and_gross(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.norm(self.shear[:, :3], axis=1), self.shear[:, 3]


def _with_size(vectors: np.ndarray) -> np.ndarray:
    return np.column_stack([vectors, np.linalg.norm(vectors, axis=1)])
