"""The residuals of `core.residuals` on tensors, and the duality gap that a `Solution` reports."""

import torch
from torch import Tensor

from ..backends import Backend
from ..core.devices import running_sum
from ..core.marginal import Marginal
from ..core.records import Iterate, Sensitivity
from ..core.residuals import SUM_ROUNDING, ColumnSums, Residuals, RowSums, assemble_residuals, column_terms, row_terms
from ..geometry.problem import Problem
from ..geometry.slack import deficits_of, price_of, quantile


def residuals_of(
    problem: Problem, iterate: Iterate, sensitivity: Sensitivity | None = None, entries: Tensor | None = None
) -> Residuals:
    """Return the residuals, each (B, 1). Those that need the `sensitivity` or the `entries` are zero without them."""
    rows, columns, epsilon = problem.rows, problem.columns, iterate.epsilon
    fields = iterate.f, iterate.best_profit, problem.divergence.density(iterate.z), *iterate.row_sums
    terms = torch.stack(row_terms(problem.a, fields, epsilon, rows.penalty.inverse_rho, problem.ceiling))
    row_sums = RowSums._make(rows.total(terms.sum(2, True)))

    deficits = deficits_of(problem, iterate)
    of_columns = column_terms(
        problem.b,
        (iterate.g, *iterate.column_sums, running_sum(problem.b * deficits.values), 0.0, deficits.slack),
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
    of_slack = 0.0 if problem.mass is None else price_of(iterate.g, problem.b) * problem.spare
    return (of_rows + of_columns + of_slack)[:, 0].abs()


def bound_at_zero(backend: Backend, epsilon: Tensor) -> Tensor:
    """Return the lower bound (B, 1) at g = 0, which is the cost of sending every row to its nearest column.

    No rounding in g blurs it, and between near copies it is exact. It does not depend on `epsilon`, which only has to
    be small for the pass to be quick.
    """
    problem = backend.problem
    iterate = backend.on(problem).transform_once(torch.zeros_like(problem.b), epsilon)
    if problem.mass is not None:
        return best_shift(problem, iterate)[1]
    terms = problem.rows.penalty.dual(-iterate.best_profit)
    return problem.agreed(problem.rows.integrate(terms - SUM_ROUNDING * terms.abs()))


def best_shift(problem: Problem, iterate: Iterate) -> tuple[Tensor, Tensor]:
    """Return the constant (B, 1) whose addition to g gives partial transport its best lower bound, and that bound.

    It is the one at which the rows with a positive profit weigh just as much as the mass.
    """
    shift = quantile(-iterate.best_profit, problem.a, problem.unit_mass)
    price = price_of(iterate.g, problem.b)
    of_rows = problem.rows.integrate((-iterate.best_profit - shift).clamp_max(0))
    terms = torch.cat([of_rows, problem.columns.integrate(iterate.g - price), (price + shift) * problem.unit_mass], 1)
    return shift, (terms - SUM_ROUNDING * terms.abs()).sum(1, True)
