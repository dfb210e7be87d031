"""How good an iterate is. Every figure is per item and covers the whole problem."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.root import LOG_TARGET_LIMIT
from ..problem import Iterate, Problem


class Progress(NamedTuple):
    residual: Tensor  # (B, m): what each column lacks, the dual's gradient in g
    error: Tensor  # (B, 1): the L1 error of both marginals
    dual: Tensor  # (B, 1)


def target(potential: Tensor, rho: float) -> Tensor | float:
    """The mass that a point should carry, over its weight."""
    return 1.0 if rho == math.inf else (-potential / rho).clamp_max(LOG_TARGET_LIMIT).exp()


def payoff(potential: Tensor, rho: float) -> Tensor:
    """A point's term in the dual, over its weight. Its derivative is `target`."""
    return potential if rho == math.inf else -rho * (-potential / rho).clamp_max(LOG_TARGET_LIMIT).expm1()


def measure(problem: Problem, iterate: Iterate) -> Progress:
    (f, g), (rho_a, rho_b) = (iterate.f, iterate.g), problem.rho
    residual = problem.b * (target(g, rho_b) - iterate.column_mass)
    error = problem.over_rows((iterate.row_mass - target(f, rho_a)).abs()) + residual.abs().sum(1, True)
    if not problem.balanced:
        error = error / problem.unit
    if problem.least_density:  # the most that dropping a tail can hide, on both sides
        error = error + 2 * problem.dropped_share
    rows = torch.addcmul(payoff(f, rho_a), iterate.epsilon, iterate.row_conjugate, value=-1)
    return Progress(residual, error, problem.over_rows(rows) + (problem.b * payoff(g, rho_b)).sum(1, True))


def duality_gap(problem: Problem, iterate: Iterate) -> Tensor:
    """|primal value of the plan - dual value|, (B,). By Fenchel's equality only the marginals contribute."""

    def gaps(weights: Tensor, potential: Tensor, mass: Tensor, rho: float) -> Tensor:
        penalty = 0.0 if rho == math.inf else rho * (torch.xlogy(mass, mass) - mass + 1)
        return (potential * mass + penalty - payoff(potential, rho)).where(weights > 0, 0)

    rows = problem.over_rows(gaps(problem.a, iterate.f, iterate.row_mass, problem.rho[0]))
    columns = problem.b * gaps(problem.b, iterate.g, iterate.column_mass, problem.rho[1])
    return (rows[:, 0] + columns.sum(1)).abs()


def top_density(problem: Problem, iterate: Iterate) -> Tensor:
    """The mean density of the rows' heaviest pairs, (B, 1)."""
    return problem.over_rows(problem.divergence.density(iterate.z)) / problem.over_rows(iterate.row_mass)


def resolution(problem: Problem, iterate: Iterate) -> Tensor:
    """How far the marginals move when g and the costs move by one unit in their last place, (B, 1)."""
    last_place = 2.0**-52 * (iterate.g.abs() + problem.over_rows(iterate.top.abs()) / problem.masses[0])
    slopes = problem.b * (iterate.column_slope - problem.b * iterate.column_echo).clamp_min(0)
    return (slopes * last_place).sum(1, True) / (iterate.epsilon * problem.unit) + 1e-15
