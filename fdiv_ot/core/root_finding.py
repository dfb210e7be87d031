"""The scalar equation behind the c-transform, which the paper's Algorithm 1 solves for every row.

With h_j = (profit_j - best_profit) / ε ≤ 0, a row's largest exponent z solves

    mass(z) = Σ_j b_j φ*'(h_j + z) = target(z),

where the target is `penalty.row_target`. The mass rises with z and the target does not, so a bracket [low, high]
holds the one root. Each backend runs its own loop over `root_step` until `is_solved`.
"""

from typing import Any

from ..formulas import Values, exp, log, maximum, minimum, sqrt, where
from .penalty import LOG_TARGET_LIMIT, row_target
from .tuning import MIN_TARGET, ROOT_NEWTON_STEPS

phi: Any = None  # the divergence, bound by each backend: Triton before 3.7 cannot take it as an argument

# This is the best profit of a row whose every pair is forbidden. float32 holds it exactly, as Triton needs.
NO_PROFIT = -(2.0**100)


def soft_bracket(
    low: Values, high: Values, best_weight: Values, log_target: Values, softness: Values
) -> tuple[Values, Values]:
    """Widen the bracket of a hard marginal for a soft one. `best_weight` is b at the row's best column.

    The root lies between the hard marginal's root and the z at which the target is 1.
    """
    low = minimum(low, log_target / softness)
    alone = phi.exponent(row_target(low, log_target, softness) / best_weight)
    return low, maximum(high, minimum(alone, log_target / softness))


def exponential_start(high: Values, best_weight: Values, log_target: Values, softness: Values) -> Values:
    """Return the z at which to sum a soft row whose density is e^t, given the `high` end of a hard row's bracket.

    It is never below the root, so the sum leaves out no pair of the plan. Nor is it below `high`, so the sum has the
    row's best pairs even if the row is to carry next to nothing.
    """
    return maximum(high, minimum((log_target - log(best_weight)) / (1 + softness), LOG_TARGET_LIMIT))


def exponential_root(z: Values, mass: Values, best_weight: Values, log_target: Values, softness: Values) -> Values:
    """Return the root for a soft row whose density is e^t, given its `mass` at any z.

    The logarithms of both mass and target are linear in z. So the root is exact however far the target is from 1.
    """
    log_sum = log(maximum(mass * exp(-z), best_weight))
    return minimum((log_target - log_sum) / (1 + softness), LOG_TARGET_LIMIT)


def is_solved(mass: Values, target: Values, rtol: Values) -> Values:
    return abs(mass - target) <= rtol * (target + MIN_TARGET)


def root_step(
    step: int, z: Values, low: Values, high: Values, mass: Values, slope: Values, target: Values, softness: Values
) -> tuple[Values, Values, Values]:
    """Take a safeguarded Newton step on φ'(mass) = φ'(target), which is nearly linear in z. Return z, low and high.

    `slope` is the derivative of the mass. Where it is zero, or Newton's method has taken too long, the step bisects.
    """
    low, high = where(mass < target, z, low), where(mass < target, high, z)
    present, wanted = phi.exponent(mass), phi.exponent(target)
    rate = phi.slope(present, mass)
    # A soft target is taken to fall as fast as if it were the mass, unless that would stall a row that is far too full.
    falling = where(mass > target, minimum(target * rate / phi.slope(wanted, target), mass), mass)
    newton = z + (wanted - present) * rate / (slope + softness * falling)
    middle = -sqrt(low * high) if phi.has_pole else 0.5 * (low + high)
    usable_slope = 0 * slope if (step > ROOT_NEWTON_STEPS) & (step % 2 == 0) else slope
    return where(usable_slope > 0, minimum(maximum(newton, low), high), middle), low, high
