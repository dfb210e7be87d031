"""Plans of which a truncated tail is no negligible part, since they carry very little mass or very little cost.

Soft marginals leave little mass where the costs are far above ρ. Between near copies, the tail may have all the cost.
"""

import math

from torch import Tensor

from ..core.tuning import DROPPED_SHARE, MAX_DROPPED_OF_PLAN, MIN_PLAN_MASS, MIN_TAIL_TOL
from ..geometry.problem import Problem
from .optimum import Optimum


def transported_shares(optimum: Optimum) -> Tensor | None:
    """Return the mass (B, 1) that the potentials call for, over the unit mass; or None if a hard side fixes it."""
    problem = optimum.problem
    if any(penalty.is_hard for penalty in problem.penalties):
        return None
    return problem.agreed(problem.rows.integrate(problem.rows.penalty.target(optimum.iterate.f)) / problem.unit_mass)


def tol_for_light_plans(optimum: Optimum, shares: Tensor) -> float:
    """Return the `tol` at which a truncated tail drops a negligible part of every plan, or inf if it already does."""
    least = float(shares.where(shares >= MIN_PLAN_MASS, math.inf).min())
    too_much = optimum.problem.dropped_mass > MAX_DROPPED_OF_PLAN * least
    return MAX_DROPPED_OF_PLAN * least / DROPPED_SHARE if too_much else math.inf


def tail_cost(problem: Problem) -> float:
    """Return about the most that the dropped pairs can cost, over ε and the unit mass.

    The heaviest of them cost ε |min_exponent| more than a pair of density 1. Twice that allows for denser pairs.
    """
    return -2 * problem.min_exponent * problem.dropped_mass if problem.dropped_mass else 0.0


def tol_for_cheap_plans(optimum: Optimum) -> float:
    """Return the `tol` at which a truncated tail drops a negligible part of every cost, or inf if it already does."""
    problem, residuals = optimum.problem, optimum.residuals
    if not problem.dropped_mass:
        return math.inf
    pairs = problem.rows.total((problem.a > 0).sum(1, True)) * (problem.b > 0).sum(1, True)
    shares = (
        MAX_DROPPED_OF_PLAN * residuals.cost.abs() / (tail_cost(problem) * optimum.iterate.epsilon * problem.unit_mass)
    )
    least = float(problem.agreed(shares.where(residuals.entries < pairs, 1).min()))
    # The cut-off's exponent grows as it falls, by less than a factor of 2 for which this allows.
    return max(least * problem.dropped_mass / DROPPED_SHARE / 2, MIN_TAIL_TOL) if least < 1 else math.inf


def vanished_mass(optimum: Optimum, shares: Tensor) -> str:
    """Return a warning if some item transports next to no mass, or else an empty string."""
    problem = optimum.problem
    if not (vanished := shares < MIN_PLAN_MASS).any():
        return ""
    # At this ρ, even the plan that ignores all costs would keep more than half of its mass.
    typical = problem.columns.integrate(optimum.scales.column_means(problem.cost.tensors)) / problem.columns.mass
    return (
        f"With these soft marginals, the plan carries only {float(shares.min()):.1g} of the mass, so the loss has "
        "next to no gradient. unbalanced is in the units of the cost, and is far below the costs of these data. "
        f"Pass unbalanced={float(typical[vanished].max()):.2g} to keep most of the mass."
    )
