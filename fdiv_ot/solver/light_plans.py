"""Plans that carry very little mass, as soft marginals leave them where the costs are far above ρ."""

import math

from torch import Tensor

from ..core.tuning import DROPPED_SHARE, MAX_DROPPED_OF_PLAN, MIN_PLAN_MASS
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
