"""The residuals of `core.residuals` on tensors, and the duality gap that a `Solution` reports."""

import torch
from torch import Tensor

from ..backends import Backend
from ..core.devices import running_sum
from ..core.marginal import Marginal
from ..core.records import Iterate, Sensitivity
from ..core.residuals import SUM_ROUNDING, ColumnSums, Residuals, RowSums, assemble_residuals, column_terms, row_terms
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


def bound_at_zero(backend: Backend, epsilon: Tensor) -> Tensor:
    """Return the lower bound (B, 1) at g = 0, which is the cost of sending every row to its nearest column.

    No rounding in g blurs it, and between near copies it is exact. It does not depend on `epsilon`, which only has to
    be small for the pass to be quick.
    """
    problem = backend.problem
    nearest = -backend.on(problem).transform_once(torch.zeros_like(problem.b), epsilon).best_profit
    terms = problem.rows.penalty.dual(nearest)
    return problem.agreed(problem.rows.integrate(terms - SUM_ROUNDING * terms.abs()))
