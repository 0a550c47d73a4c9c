"""A viscosity that follows the shear rate, at one state of the flow."""

from functools import cached_property

import numpy as np

from mcsflow.common.tuning import TUNING
from mcsflow.discretisation.matrices import divided
from mcsflow.discretisation.operators.base import Operator
from mcsflow.discretisation.positive_fields import positive_field
from mcsflow.discretisation.shear_rate import ShearRate
from mcsflow.discretisation.speeds import greatest_speed, mean_speeds
from mcsflow.problems.materials import exponents, trial_rate, viscosities
from mcsflow.problems.model import Model

# A law may be singular at the rate zero. It is taken no lower than at this share of the typical
# rate, which moves the stress of an ordinary flow by far less than the method's error.
RATE_FLOOR = 1e-5
# In a nearly rigid motion the strain is round-off, and so the typical rate is no less than this
# share of the greatest speed over the domain's diameter.
RIGID_RATE = 0.1


class TypicalRate:
    """The greatest of the shear rate's root mean square, `RIGID_RATE` · U/D and `earlier`."""

    def __init__(self, measure: ShearRate, x: np.ndarray, earlier: float) -> None:
        self.dofs = measure.dofs
        self.x = x
        self.strain = measure.strain(x)
        topology = self.dofs.topology
        own = [(topology.volumes @ self.strain.squares).mean(), topology.volumes.sum()]
        self.energy, self.volume = topology.comm.allreduce(np.array(own))
        mean = (2 * self.energy / self.volume) ** 0.5
        rigid = RIGID_RATE * greatest_speed(self.dofs, x) / topology.diameter
        self.value = float(max(mean, rigid, earlier))
        self.is_mean = self.value == mean > 0
        self.is_rigid = self.value == rigid > 0

    def log_gradient(self, half_gradients: np.ndarray) -> np.ndarray:
        """d log(value) / dx on the owned facets, from ½ ∂s/∂x at the samples. Collective."""
        topology = self.dofs.topology
        if self.is_mean:
            shares = topology.volumes[:, None] * half_gradients.mean(axis=1) / self.energy
            return topology.neighbours.summed(shares.reshape(-1, self.dofs.size))
        gradient = self.dofs.zeros()
        speeds = mean_speeds(self.dofs, self.x)
        fastest_rank = np.argmax(topology.comm.allgather(speeds.max(initial=0)))
        if self.is_rigid and topology.comm.rank == fastest_rank:
            # U² is quadratic in its facet's unknowns, so central differences are exact.
            facet = speeds.argmax()
            step = abs(self.x[facet]).max()
            steps = step * np.eye(self.dofs.size)
            ahead, behind = (
                mean_speeds(self.dofs, self.x[facet] + sign * steps, np.full(len(steps), facet))
                for sign in (1, -1)
            )
            gradient[facet] = (ahead**2 - behind**2) / (4 * step * speeds[facet] ** 2)
        return gradient


class ShearThinning:
    """ν = 2 viscosity(max(rate, floor)), for the flow with the unknowns x. Collective.

    `earlier` is the least typical rate, such as the greatest of a run so far.
    """

    def __init__(self, model: Model, measure: ShearRate, x: np.ndarray, earlier: float) -> None:
        dofs = measure.dofs
        self.model = model
        self.measure = measure
        self.typical = TypicalRate(measure, x, earlier)
        self.strain = self.typical.strain
        floor = RATE_FLOOR * self.typical.value or trial_rate(model, dofs)
        self.is_floored = self.strain.rates < floor
        self.rates = np.maximum(self.strain.rates, floor)
        self.nu = positive_field(dofs.spaces, 2 * viscosities(model, dofs, self.rates))

    @cached_property
    def exponents(self) -> np.ndarray:
        """d log ν / d log(rate) at the samples. It is negative where the fluid thins."""
        return exponents(self.model, self.measure.dofs, self.rates, self.nu.samples / 2)

    def damped_exponents(self, weights: np.ndarray | float) -> np.ndarray:
        """The `exponents`, times the weights where the fluid thins."""
        n = self.exponents
        return np.where(n < 0, weights * n, n)

    def weights_after(self, earlier: "ShearThinning", weights: np.ndarray | float) -> np.ndarray:
        """The weights of the law's derivative, after a Newton update from `earlier` with `weights`.

        This is the primal-dual Newton method, in which the stress τ is an unknown of its own. With
        the earlier ν₀, ε₀ and damped exponent n₀, the update has predicted

            τ = ν₀ (ε + n₀ ε₀ (ε₀:ε − ε₀:ε₀) / ε₀:ε₀).

        Linearising τ/ν(ε) = ε weights the law's derivative by τ:ε / (ν ε:ε), here kept in [0, 1].
        That tends to 1 at the solution, and prevents the overshoot where the rate is too high.
        """
        squares = self.strain.squares
        shared = self.strain.contracted(earlier.strain)
        n = np.where(earlier.is_floored, 0, earlier.damped_exponents(weights))
        change = divided(shared, earlier.strain.squares) - 1
        predicted = earlier.nu.samples * (squares + n * shared * change)
        return np.clip(divided(predicted, self.nu.samples * squares), 0, 1)

    def symmetric_jacobian(self, weights: np.ndarray | float = 1.0) -> Operator:
        """What ν's change adds to the viscous term, as ν n/s (ε:ε(u)) (ε:ε(v)) with s = ε:ε.

        At order 1 that is exact for a divergence-free flow. The exponent n is limited so that A
        stays definite. Where the fluid thins, it is multiplied by `weights`, and lessened in a
        cell whose ν varies steeply, since the formula misses the most there.
        """
        n = np.clip(self.exponents, TUNING.min_exponent, TUNING.max_exponent)
        if (variation := self.nu.variation) is not None:
            steepness = abs(variation).max(axis=1, keepdims=True)
            weights = weights / (1 + steepness**TUNING.steepness_power)
        n = np.where(self.is_floored, 0, np.where(n < 0, weights * n, n))
        factors = divided(self.nu.at_samples * n, self.strain.squares)
        return self.measure.outer_products(self.strain, factors)
