"""The value of an iterate's plan once that is made exactly feasible, which is an upper bound on exact transport.

The plan is read in blocks and never held whole, so the memory stays linear in the points.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import Backend
from ..backends.duplicates import Deduplicated
from ..core.indexing import scatter
from ..core.marginal import Marginal
from ..core.records import Iterate
from ..core.residuals import SUM_ROUNDING


class PlanSums(NamedTuple):
    rows: Tensor  # (B, n): the plan's marginals
    columns: Tensor  # (B, m)
    cost: Tensor  # (B,)


def feasible_value(backend: Backend, iterate: Iterate) -> Tensor:
    """Return the cost (B,) of a feasible plan near the iterate's, with its marginal penalties; inf if there is none."""
    problem = backend.problem
    if problem.columns.penalty.is_hard and not problem.rows.penalty.is_hard:  # this plan has exact columns
        backend = backend.on(problem.transposed())
        iterate = backend.transform(problem.rows.whole(iterate.f), iterate.epsilon)
    elif problem.is_shared:  # every rank rounds the whole plan
        backend = backend.on(problem.with_rows(*map(problem.rows.whole, (problem.cost.tensors[0], problem.a))))
        iterate = backend.transform(iterate.g, iterate.epsilon)
    return problem.agreed((_rounded_cost if problem.balanced else _with_soft_columns)(*_distinct(backend, iterate)))


def _rounded_cost(backend: Backend, iterate: Iterate) -> Tensor:
    """Scale down the rows and columns that are too heavy, send what is then missing, and return the cost (B,)."""
    from ..assignment.leftover import completion  # this imports Numba

    problem, sums = backend.problem, _sums(backend, iterate)
    factors = (
        (weights / total).where(total > weights, 1)
        for weights, total in zip((problem.a, problem.b), sums, strict=False)
    )
    kept = _sums(backend, iterate, *factors)
    supply, demand = (problem.a - kept.rows).clamp_min(0), (problem.b - kept.columns).clamp_min(0)
    bounds = torch.full_like(kept.cost, torch.inf)
    for item, cost in enumerate(kept.cost.tolist()):
        if found := completion(problem, item, iterate.g[item], supply[item], demand[item], cost):
            bounds[item] = found.cost
    return bounds + SUM_ROUNDING * bounds.abs()


def _with_soft_columns(backend: Backend, iterate: Iterate) -> Tensor:
    """Return the plan's cost with its penalties, (B,). Hard rows are first scaled to their exact weights."""
    problem, sums = backend.problem, _sums(backend, iterate)
    if problem.rows.penalty.is_hard:
        sums = _sums(backend, iterate, (problem.a / sums.rows).where(problem.a > 0, 0))
    value = sums.cost + _penalty(problem.rows, sums.rows) + _penalty(problem.columns, sums.columns)
    return (value + SUM_ROUNDING * value.abs()).nan_to_num(torch.inf, torch.inf)


def _penalty(side: Marginal, marginal: Tensor) -> Tensor:
    """Return Σ weights · ψ(marginal / weights), (B,), which is the Fenchel gap at a potential of zero."""
    terms = side.penalty.fenchel_gap(torch.zeros_like(marginal), marginal / side.weights)
    return side.integrate(terms.where(side.weights > 0, 0))[:, 0]


def _distinct(backend: Backend, iterate: Iterate) -> tuple[Backend, Iterate]:
    """Merge duplicate points, between which a plan has very many entries."""
    return (backend.distinct, backend.merged(iterate)) if isinstance(backend, Deduplicated) else (backend, iterate)


def _sums(
    backend: Backend, iterate: Iterate, of_rows: Tensor | None = None, of_columns: Tensor | None = None
) -> PlanSums:
    """Sum the plan with its rows (B, n) and columns (B, m) multiplied by these factors."""
    problem = backend.problem
    a, b = (w if factors is None else w * factors for w, factors in ((problem.a, of_rows), (problem.b, of_columns)))
    sums = PlanSums(torch.zeros_like(a), torch.zeros_like(b), a.new_zeros(len(a)))
    for item, row, column, t in backend.entries(iterate):
        mass = a[item, row] * b[item, column] * problem.divergence.density(t)
        sums.rows.add_(scatter(mass, item * a.shape[1] + row, a))
        sums.columns.add_(scatter(mass, item * b.shape[1] + column, b))
        sums.cost.add_(scatter(mass * problem.cost.exactly_at(item, row, column), item, sums.cost))
    backend.release()
    return sums
