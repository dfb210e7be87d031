"""An upper bound on exact transport: the cost of the solver's plan, once that is made exactly feasible.

The plan is read in blocks and never held whole, so the memory stays linear in the points.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..assignment.leftover import completion
from ..backends import Backend
from ..backends.duplicates import Deduplicated, deduplicated
from ..core.control import SUM_ROUNDING
from ..core.indexing import scatter
from ..core.marginal import Marginal
from ..core.records import Iterate
from ..core.tuning import POLISH_STEPS, POLISH_TOLS, ROUNDING_SLACK
from ..solver import driver
from ..solver.criteria import Request
from ..solver.optimum import Optimum
from ..solver.task import Guess


class PlanSums(NamedTuple):
    rows: Tensor  # (B, n): the plan's marginals
    columns: Tensor  # (B, m)
    cost: Tensor  # (B,)


def upper_bound(optimum: Optimum) -> Tensor:
    """Return the least value (B,) of the feasible plans that are tried, with the marginal penalties."""
    backend, iterate, problem = optimum.backend, optimum.iterate, optimum.problem
    if problem.columns.penalty.is_hard and not problem.rows.penalty.is_hard:  # this plan has exact columns
        return _with_soft_columns(backend.on(problem.transposed()), optimum.columns)
    if problem.is_shared:  # every rank rounds the whole plan
        problem = problem.with_rows(*map(problem.rows.whole, (problem.cost.tensors[0], problem.a)))
        backend = backend.on(problem)
        iterate = backend.transform(iterate.g, iterate.epsilon)
    if not problem.balanced:
        return _with_soft_columns(backend, iterate)

    # Between close clouds, a little mass that is sent straight to where it lacks can cost more than all the rest.
    # Further Newton steps pass it along chains of neighbours instead.
    bound = _rounded_cost(backend, iterate)
    for tol in () if problem.cost.is_stored else (tol for tol in POLISH_TOLS if tol < problem.tol):
        if not (bound > (1 + ROUNDING_SLACK) * optimum.cost).any():
            break
        tight = driver.Prepared(deduplicated(backend.on(replace(problem, tol=tol))))
        polished = driver.solve(
            tight, Request(iterate.epsilon, "auto", POLISH_STEPS), Guess(iterate.g, iterate.epsilon)
        )
        iterate = polished.iterate
        bound = bound.fmin(_rounded_cost(polished.backend, iterate))
    return optimum.problem.agreed(bound)


def _rounded_cost(backend: Backend, iterate: Iterate) -> Tensor:
    """Scale down the rows and columns that are too heavy, send what is then missing, and return the cost (B,)."""
    backend, iterate = _distinct(backend, iterate)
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
    backend, iterate = _distinct(backend, iterate)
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
