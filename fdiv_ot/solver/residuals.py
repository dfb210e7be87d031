"""The residuals of `core.residuals` on tensors, and the duality gap and lower bound that a `Solution` reports."""

import torch
from torch import Tensor

from ..core.control import SUM_ROUNDING
from ..core.devices import running_sum
from ..core.marginal import Marginal
from ..core.records import Iterate, Sensitivity
from ..core.residuals import ColumnSums, Residuals, RowSums, assemble_residuals, column_terms, row_terms
from ..core.root_finding import NO_PROFIT
from ..geometry.problem import Problem


def residuals_of(
    problem: Problem, iterate: Iterate, sensitivity: Sensitivity | None = None, entries: Tensor | None = None
) -> Residuals:
    """Return the residuals, each (B, 1). Those that need the `sensitivity` or the `entries` are zero without them."""
    rows, columns, epsilon = problem.rows, problem.columns, iterate.epsilon
    fields = iterate.f, iterate.best_profit, problem.divergence.density(iterate.z), *iterate.row_sums
    terms = torch.stack(row_terms(problem.a, fields, epsilon, rows.penalty.inverse_rho))
    row_sums = RowSums._make(rows.total(terms.sum(2, True)))

    running_deficit = running_sum(problem.b * (columns.penalty.target(iterate.g) - iterate.column_mass))
    of_columns = column_terms(
        problem.b,
        (iterate.g, *iterate.column_sums, running_deficit, 0.0),
        sensitivity or Sensitivity(),
        row_sums,
        epsilon,
        inverse_rho=columns.penalty.inverse_rho,
        both_inverse_rho=rows.penalty.inverse_rho + columns.penalty.inverse_rho,
        transform_tol=problem.transform_tol,
    )
    entries = torch.zeros_like(epsilon) if entries is None else rows.total(entries)
    column_sums = ColumnSums._make(problem.agreed(torch.stack(of_columns).sum(2, True)))
    return assemble_residuals(row_sums, column_sums, entries, problem.unit_mass, problem.dropped_mass)


def duality_gap(problem: Problem, iterate: Iterate) -> Tensor:
    """Return |the plan's primal value - the dual value|, (B,). By Fenchel's equality only the marginals contribute."""

    def gaps(side: Marginal, potential: Tensor, mass: Tensor) -> Tensor:
        return side.penalty.fenchel_gap(potential, mass).where(side.weights > 0, 0)

    of_rows = problem.rows.integrate(gaps(problem.rows, iterate.f, iterate.row_mass))
    of_columns = problem.columns.integrate(gaps(problem.columns, iterate.g, iterate.column_mass))
    return (of_rows + of_columns)[:, 0].abs()


def lower_bound(problem: Problem, iterate: Iterate, residuals: Residuals) -> Tensor:
    """Return `Residuals.lower_bound` less all that rounding could have added to it, (B, 1)."""
    profits = iterate.best_profit.abs().where(iterate.best_profit > NO_PROFIT, 0)
    size = problem.rows.integrate(profits) + problem.columns.integrate(iterate.g.abs())
    return (residuals.lower_bound - SUM_ROUNDING * size).clamp_min(problem.cost.least)
