"""The stopping test. An item has converged when its `residual_ratio` and its `gap_ratio` are both at most 1.

The first says that the marginals are right at the present ε. The second says that ε is small enough for the cost to
be within `accuracy` of exact transport. docs/algorithm.md states what each of them proves, and what it only estimates.
"""

import math
from typing import NamedTuple

from ..formulas import Values, maximum, minimum, where
from .residuals import Residuals
from .tuning import GAP_DISCOUNT, OUTLIER_TOL, RELATIVE_ERROR_SLACK, STAGE_TOL


class StopCriteria(NamedTuple):
    """When a descent ends, with the scales that it is measured in. Each field is (B, 1), or one number."""

    epsilon: Values  # the target ε, which ε-scaling comes down to
    tol: Values  # the bound on `Residuals.error`
    cost_tol: Values  # the bound on `Residuals.cost_error`, as a share of the cost
    max_steps: Values
    spread: Values  # as in `Scales`
    cost_atol: Values  # a difference in cost that counts as zero
    full_spread: Values  # as in `Scales`; about how far a potential may have to move
    unit_mass: Values  # as in `Problem`
    spare: Values = 0.0  # as in `Problem`
    mass_ratio: Values = 1.0  # the heavier side's total weight over the lighter side's
    accuracy: Values = math.inf  # ε falls below the target until the cost is within this share of exact transport
    max_entries: Values = math.inf  # ε also falls until the plan has at most this many entries
    known_bound: Values = -math.inf  # a lower bound on exact transport that an earlier descent has proven
    max_density: Values = math.inf  # ε stops falling, even above the target, once `peak_density` exceeds this
    max_error: Values = math.inf  # the descent gives up if `Residuals.error` exceeds this
    stage_tol: Values = STAGE_TOL  # the relative error from which a step may lower ε; at 0 the marginals must hold
    error_floor: Values = 0.0  # the relative error that inexact c-transforms may leave, whatever the steps do
    is_coarse: Values = 0.0  # 1 if the result only starts another descent, so that a backend need not verify it


# A compiled descent with these criteria takes no step, and so is just one c-transform.
TRANSFORM_ONLY = StopCriteria(
    epsilon=1.0, tol=1.0, cost_tol=1.0, max_steps=0.0, spread=1.0, cost_atol=1.0, full_spread=1.0, unit_mass=1.0
)


def residual_ratio(residuals: Residuals, criteria: StopCriteria) -> Values:
    """Return the largest ratio of a residual to its tolerance, over four tests of the marginals.

    They bound the L1 error, that error relative to the transported mass, the estimated effect of the error on the
    cost, and the error of each outlying column.
    """
    in_mass = residuals.error / criteria.tol
    in_transported_mass = residuals.relative_error / (criteria.tol + RELATIVE_ERROR_SLACK)
    in_cost = residuals.cost_error / maximum(criteria.cost_tol * residuals.cost_scale, criteria.cost_atol)
    at_outliers = residuals.outlier_error / OUTLIER_TOL
    return maximum(maximum(maximum(in_mass, in_transported_mass), in_cost), at_outliers)


def gap_ratio(residuals: Residuals, criteria: StopCriteria, marginals_hold: Values) -> Values:
    """Return (cost - lower bound) / (accuracy · |lower bound|), which is 0 if no accuracy is asked for.

    If `marginals_hold` within their tolerances, the bound is the dual one, and a ratio of at most 1 proves
    that the cost exceeds exact transport by at most `accuracy`. Otherwise the gap is estimated from the slackness, on
    the low side, and serves only to decide early that ε must fall.
    """
    bound = maximum(residuals.lower_bound, criteria.known_bound)
    estimate = residuals.slackness / (1 + GAP_DISCOUNT * residuals.error)
    gap = where(marginals_hold, maximum(residuals.primal, residuals.cost) - bound, estimate)
    scale = minimum(abs(where(marginals_hold, bound, residuals.cost - residuals.slackness)), residuals.cost_scale)
    # Where costs tie, a plan with wrong marginals may cost nothing at all, while the bound is already near the answer.
    scale = where(marginals_hold, scale, maximum(scale, bound))
    return gap / maximum(criteria.accuracy * (scale + 1e-300), criteria.cost_atol)


def has_converged(residuals: Residuals, criteria: StopCriteria) -> Values:
    marginals_hold = residual_ratio(residuals, criteria) <= 1
    return marginals_hold & (gap_ratio(residuals, criteria, marginals_hold) <= 1)
