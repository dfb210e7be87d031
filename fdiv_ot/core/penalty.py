"""The marginal penalty: what it costs for a point to carry a mass other than its weight.

A point of weight w that carries the mass w·s adds w·ψ(s) to the primal objective. In the dual, its potential f
contributes w·dual(f), where dual(f) = -ψ*(-f). Two penalties exist:

    hard constraint    ψ(s) = 0 if s = 1, else ∞    dual(f) = f                    target(f) = 1
    Kullback-Leibler   ψ(s) = ρ (s log s - s + 1)   dual(f) = ρ (1 - exp(-f / ρ))  target(f) = exp(-f / ρ)

The first is the limit of the second as 1 / ρ goes to 0. So the kernels take `inverse_rho` as an argument and compile
the plain functions below for both. All other code goes through a `MarginalPenalty`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ..formulas import Values, exp, expm1, minimum, where
from .tuning import VANISHING_POTENTIAL

# Logarithms of targets are clamped to this, which keeps the targets, and the formulas applied to them, inside float64.
LOG_TARGET_LIMIT = 200.0


def row_target(z: Values, log_target: Values, softness: Values) -> Values:
    """Return exp(log_target - softness · z), a row's target as a function of its largest exponent z.

    `softness` is ε / ρ, and `log_target` is the logarithm at z = 0. Both are zero under a hard constraint.
    """
    power = log_target - softness * z
    return exp(
        where(power < LOG_TARGET_LIMIT, where(power > -LOG_TARGET_LIMIT, power, -LOG_TARGET_LIMIT), LOG_TARGET_LIMIT)
    )


def target_mass(potential: Values, inverse_rho: float) -> Values:
    """Return the mass that a point should carry at this potential, over its weight."""
    return row_target(potential, 0.0, inverse_rho) if inverse_rho else 0 * potential + 1


def dual_term(potential: Values, inverse_rho: float) -> Values:
    """Return a point's term in the dual objective, over its weight. Its derivative is `target_mass`."""
    return -expm1(minimum(-potential * inverse_rho, LOG_TARGET_LIMIT)) / inverse_rho if inverse_rho else potential


class MarginalPenalty(ABC):
    """The penalty ψ on one side's marginal. Its methods act elementwise, and all masses are divided by the weights.

    Attributes:
        is_hard: Whether the marginal must equal the weights.
        inverse_rho: The parameter of the functions above, which is how the kernels know the penalty.
    """

    is_hard: bool
    inverse_rho: float

    def target(self, potential: Tensor) -> Tensor:
        """Return ψ*'(-f), the mass that is optimal for the potential f."""
        return target_mass(potential, self.inverse_rho)

    def dual(self, potential: Tensor) -> Tensor:
        """Return -ψ*(-f), the potential's term in the dual objective."""
        return dual_term(potential, self.inverse_rho)

    @abstractmethod
    def log_rate(self, change: Tensor) -> Tensor:
        """Return by how much log `target` falls when the potential rises by `change`."""

    def curvature(self, mass: Tensor, epsilon: Tensor) -> Tensor:
        """Return ε ψ*'' where the target is `mass`. The penalty adds this to the diagonal of the Newton system."""
        return self.log_rate(epsilon) * mass

    @abstractmethod
    def fenchel_gap(self, potential: Tensor, mass: Tensor) -> Tensor:
        """Return ψ(mass) + ψ*(-f) + f · mass, the point's share of the duality gap. A hard ψ is taken as 0."""

    @abstractmethod
    def capped(self, potential: Tensor) -> Tensor:
        """Lower each potential to the one at which its target has all but vanished, to make a better start."""


@dataclass(frozen=True)
class HardConstraint(MarginalPenalty):
    """The marginal equals the weights."""

    is_hard, inverse_rho = True, 0.0

    def log_rate(self, change: Tensor) -> Tensor:
        return change / math.inf

    def fenchel_gap(self, potential: Tensor, mass: Tensor) -> Tensor:
        return potential * (mass - 1)

    def capped(self, potential: Tensor) -> Tensor:
        return potential


@dataclass(frozen=True)
class KullbackLeiblerPenalty(MarginalPenalty):
    """The soft marginal of unbalanced transport, which costs ρ · KL(marginal ‖ weights)."""

    rho: float
    is_hard = False

    @property
    def inverse_rho(self) -> float:  # type: ignore[override]
        return 1 / self.rho

    def log_rate(self, change: Tensor) -> Tensor:
        return change / self.rho

    def fenchel_gap(self, potential: Tensor, mass: Tensor) -> Tensor:
        return potential * mass + self.rho * (torch.xlogy(mass, mass) - mass + 1) - self.dual(potential)

    def capped(self, potential: Tensor) -> Tensor:
        return potential.clamp_max(VANISHING_POTENTIAL * self.rho)


HARD = HardConstraint()


def penalty_of(rho: float) -> MarginalPenalty:
    """Return the penalty that one entry of the option `unbalanced` stands for."""
    return HARD if rho == math.inf else KullbackLeiblerPenalty(rho)


def free_mass(penalties: tuple[MarginalPenalty, MarginalPenalty], masses: tuple[Tensor, Tensor]) -> Tensor:
    """Return what the plan would weigh if all costs were 0, given the total weight of each side.

    That is the weight of a hard side if there is one, and otherwise the geometric mean weighted by the two ρ.
    """
    rows, columns = penalties
    if isinstance(rows, KullbackLeiblerPenalty) and isinstance(columns, KullbackLeiblerPenalty):
        share = rows.rho / (rows.rho + columns.rho)
        return masses[0] ** share * masses[1] ** (1 - share)
    return masses[0] if rows.is_hard else masses[1]
