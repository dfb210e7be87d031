"""The measures of `rules` on tensors. Every figure is per item and covers the whole problem."""

import math

import torch
from torch import Tensor

from ..core import residuals as measures
from ..core.devices import running_sum
from ..core.residuals import ColumnSums, Findings, RowSums, column_terms, findings, row_terms
from ..core.root_finding import NO_TOP
from ..geometry.costs import Points
from ..geometry.problem import Iterate, Problem, Stakes

# The relative error of a long sum in float64, generously.
BOUND_ROUNDING = 1e-14


def target(potential: Tensor, rho: float) -> Tensor:
    return measures.target(potential, 1 / rho)


def payoff(potential: Tensor, rho: float) -> Tensor:
    return measures.payoff(potential, 1 / rho)


def measure(
    problem: Problem, iterate: Iterate, stakes: Stakes | None = None, entries: Tensor | None = None
) -> Findings:
    """Without `stakes` or the number of `entries`, the findings that need them are zero."""
    epsilon, (rho_a, rho_b) = iterate.epsilon, problem.rho
    fields = iterate.f, iterate.top, problem.divergence.density(iterate.z), *iterate.row_sums
    terms = torch.stack(row_terms(problem.a, fields, epsilon, 1 / rho_a))
    rows = RowSums(*problem.ranks.sum(terms.sum(2, True)))
    lacking = running_sum(problem.b * (target(iterate.g, rho_b) - iterate.column_mass))
    sums = iterate.g, *iterate.column_sums, lacking, 0.0
    stakes, limits = stakes or Stakes(), (1 / rho_b, 1 / rho_a + 1 / rho_b, problem.accuracy)
    terms = torch.stack(column_terms(problem.b, sums, stakes, rows, epsilon, *limits))
    entries = torch.zeros_like(epsilon) if entries is None else problem.ranks.sum(entries)
    return findings(
        rows, ColumnSums(*problem.ranks.agreed(terms.sum(2, True))), entries, problem.unit, problem.dropped_share
    )


def duality_gap(problem: Problem, iterate: Iterate) -> Tensor:
    """|primal value of the plan - dual value|, (B,). By Fenchel's equality only the marginals contribute."""

    def gaps(weights: Tensor, potential: Tensor, mass: Tensor, rho: float) -> Tensor:
        if rho == math.inf:
            return (potential * (mass - 1)).where(weights > 0, 0)
        penalty = rho * (torch.xlogy(mass, mass) - mass + 1)
        return (potential * mass + penalty - payoff(potential, rho)).where(weights > 0, 0)

    rows = problem.over_rows(gaps(problem.a, iterate.f, iterate.row_mass, problem.rho[0]))
    columns = problem.b * gaps(problem.b, iterate.g, iterate.column_mass, problem.rho[1])
    return (rows[:, 0] + columns.sum(1)).abs()


def lower_bound(problem: Problem, iterate: Iterate, found: Findings) -> Tensor:
    """`found.bound` less all that rounding could have added, (B, 1)."""
    tops = iterate.top.abs().where(iterate.top > NO_TOP, 0)
    bound = found.bound - BOUND_ROUNDING * (problem.over_rows(tops) + (problem.b * iterate.g.abs()).sum(1, True))
    return bound.clamp_min(0 if isinstance(problem.cost, Points) else -math.inf)
