"""How good an iterate is. Every figure is per item and covers the whole problem."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Iterate, Problem


class Progress(NamedTuple):
    residual: Tensor  # (B, m): what each column lacks, the dual's gradient in g
    error: Tensor  # (B, 1): the L1 error of both marginals
    dual: Tensor  # (B, 1)


def target(potential: Tensor, rho: float) -> Tensor | float:
    """The mass that a point should carry, over its weight."""
    return 1.0 if rho == math.inf else (-potential / rho).clamp_max(300).exp()


def payoff(potential: Tensor, rho: float) -> Tensor:
    """A point's term in the dual, over its weight. Its derivative is `target`."""
    return potential if rho == math.inf else -rho * (-potential / rho).clamp_max(300).expm1()


def residuals(problem: Problem, iterate: Iterate) -> tuple[Tensor, Tensor]:
    return (
        problem.a * (target(iterate.f, problem.rho[0]) - iterate.row_mass),
        problem.b * (target(iterate.g, problem.rho[1]) - iterate.column_mass),
    )


def measure(problem: Problem, iterate: Iterate) -> Progress:
    rows, columns = residuals(problem, iterate)
    error = rows.abs().sum(1, True) + columns.abs().sum(1, True)
    if not problem.balanced:
        error = error / problem.unit[:, None]
    if problem.least_density:  # the most that dropping a tail can hide, on both sides
        error = error + 2 * problem.dropped_share
    row_terms = torch.addcmul(
        payoff(iterate.f, problem.rho[0]), iterate.epsilon, iterate.row_conjugate, value=-1
    )
    dual = (problem.a * row_terms).sum(1, True) + (problem.b * payoff(iterate.g, problem.rho[1])).sum(1, True)
    return Progress(columns, error, dual)


def duality_gap(problem: Problem, iterate: Iterate) -> Tensor:
    """|primal value of the plan - dual value|, (B,). By Fenchel's equality only the marginals contribute."""
    sides = (problem.a, iterate.f, iterate.row_mass), (problem.b, iterate.g, iterate.column_mass)
    gap = iterate.g.new_zeros(())
    for (weights, potential, mass), rho in zip(sides, problem.rho, strict=True):
        penalty = 0.0 if rho == math.inf else rho * (torch.xlogy(mass, mass) - mass + 1)
        terms = potential * mass + penalty - payoff(potential, rho)
        gap = gap + (weights * terms).where(weights > 0, 0).sum(1)
    return gap.abs()


def top_density(problem: Problem, iterate: Iterate) -> Tensor:
    """The mean density of the rows' heaviest pairs, (B, 1)."""
    tops = problem.a * problem.divergence.density(iterate.z)
    return tops.sum(1, True) / (problem.a * iterate.row_mass).sum(1, True)


def resolution(problem: Problem, iterate: Iterate) -> Tensor:
    """How far the marginals move when g and the costs move by one unit in their last place, (B, 1)."""
    unit = 2.0**-52 * (
        iterate.g.abs() + (problem.a * iterate.top.abs()).sum(1, True) / problem.masses[0][:, None]
    )
    slopes = problem.b * (iterate.column_slope - problem.b * iterate.column_echo).clamp_min(0)
    return (slopes * unit).sum(1, True) / (iterate.epsilon * problem.unit[:, None]) + 1e-15
