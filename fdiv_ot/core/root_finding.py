"""The scalar equation behind the transform, as formulas that every backend shares.

A row's offset z solves mass(z) = Σ_j b_j density(h_j + z) = target(z), where max h = 0. The target is
exp(lift - softness · z): 1 for an exact marginal, where `lift` and `softness` (ε / ρ) are both zero.
"""

from typing import Any

from ..formulas import Values, exp, maximum, minimum, sqrt, where

phi: Any = None  # the divergence, bound by each backend: Triton before 3.7 cannot take it as an argument

# Newton's method takes 2 to 5 steps. Past NEWTON_STEPS every other step bisects, which ends any cycle.
NEWTON_STEPS = 7
MOST_STEPS = 140
# Stands for the `top` of a row whose every pair is forbidden. float32 holds it exactly, as Triton's comparisons need.
NO_TOP = -(2.0**100)
# Keeps targets, and the formulas applied to them, inside float64.
LOG_TARGET_LIMIT = 200.0


def row_target(z: Values, lift: Values, softness: Values) -> Values:
    power = lift - softness * z
    return exp(
        where(power < LOG_TARGET_LIMIT, where(power > -LOG_TARGET_LIMIT, power, -LOG_TARGET_LIMIT), LOG_TARGET_LIMIT)
    )


def soft_bracket(
    low: Values, high: Values, top_weight: Values, lift: Values, softness: Values
) -> tuple[Values, Values]:
    """Widen the bracket of an exact marginal for a soft one.

    The root lies between the exact marginal's root and the z at which the target is 1.
    """
    low = minimum(low, lift / softness)
    alone = phi.exponent(row_target(low, lift, softness) / top_weight)
    return low, maximum(high, minimum(alone, lift / softness))


def is_solved(mass: Values, target: Values, accuracy: Values) -> Values:
    # The second term lets go of rows whose target has all but vanished.
    return abs(mass - target) <= accuracy * (target + 1e-9)


def root_step(
    step: int, z: Values, low: Values, high: Values, mass: Values, slope: Values, target: Values, softness: Values
) -> tuple[Values, Values, Values]:
    """A guarded Newton step on φ'(mass) = φ'(target), which is nearly linear in z. Returns z, low, high."""
    low, high = where(mass < target, z, low), where(mass < target, high, z)
    level, wanted = phi.exponent(mass), phi.exponent(target)
    rate = phi.slope(level, mass)
    # A soft target is taken to give way as if it were the mass, unless that would stall a row that is far too full.
    giving = where(mass > target, minimum(target * rate / phi.slope(wanted, target), mass), mass)
    newton = z + (wanted - level) * rate / (slope + softness * giving)
    middle = -sqrt(low * high) if phi.has_pole else 0.5 * (low + high)
    guide = 0 * slope if (step > NEWTON_STEPS) & (step % 2 == 0) else slope  # without one, it bisects
    return where(guide > 0, minimum(maximum(newton, low), high), middle), low, high
