"""The value of an iterate's plan once that is made exactly feasible, which is an upper bound on exact transport.

The plan is read in blocks and never held whole, so the memory stays linear in the points.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..backends import Backend
from ..backends.duplicates import Deduplicated
from ..core.coupling import Coupling
from ..core.devices import running_sum
from ..core.indexing import scatter
from ..core.marginal import Marginal
from ..core.records import Iterate
from ..core.residuals import SUM_ROUNDING
from ..geometry.problem import Problem
from ..geometry.slack import price_of


class PlanSums(NamedTuple):
    rows: Tensor  # (B, n): the plan's marginals
    columns: Tensor  # (B, m)
    cost: Tensor  # (B,)
    plan: Coupling | None = None  # the plan itself, in any order, if the cost is sparse


def feasible_value(backend: Backend, iterate: Iterate) -> Tensor:
    """Return the cost (B,) of a feasible plan near the iterate's, with its marginal penalties; inf if there is none."""
    problem = backend.problem
    if problem.columns.penalty.is_hard and not problem.rows.penalty.is_hard:  # this plan has exact columns
        backend = backend.on(problem.transposed())
        iterate = backend.transform(problem.rows.whole(iterate.f), iterate.epsilon)
    elif problem.is_shared:  # every rank rounds the whole plan
        backend = backend.on(problem.with_rows(*map(problem.rows.whole, (problem.cost.tensors[0], problem.a))))
        iterate = backend.transform(iterate.g, iterate.epsilon)
    value = _rounded_cost if problem.balanced else _with_soft_columns if problem.is_soft else _partial_cost
    return problem.agreed(value(*_distinct(backend, iterate)))


def _rounded_cost(backend: Backend, iterate: Iterate) -> Tensor:
    """Scale down the rows and columns that are too heavy, send what is then missing, and return the cost (B,)."""
    problem, kept = backend.problem, _trimmed(backend, iterate)
    return _completed(problem, iterate.g, problem.a - kept.rows, problem.b - kept.columns, kept)


def _partial_cost(backend: Backend, iterate: Iterate) -> Tensor:
    """Make a partial plan feasible, and return its cost (B,). It is scaled down as a whole if it has too much mass.

    In a matrix, a further row and column take the slack, which makes the problem balanced. Between points, the missing
    mass goes between those with slack that are nearest to entering the plan.
    """
    problem, kept = backend.problem, _trimmed(backend, iterate)
    mass, carried = problem.unit_mass, kept.rows.sum(1, True)
    scaled = kept.cost * (mass / carried)[:, 0]
    if (is_enough := (carried >= mass)[:, 0]).all():
        return scaled + SUM_ROUNDING * scaled.abs()
    supply, demand, g = (problem.a - kept.rows).clamp_min(0), (problem.b - kept.columns).clamp_min(0), iterate.g
    if problem.cost.is_stored:
        spares = problem.columns.mass - mass, problem.rows.mass - mass
        a, b, supply, demand = (
            torch.cat(parts, 1) for parts in zip((problem.a, problem.b, supply, demand), 2 * spares, strict=True)
        )
        cost = problem.cost.bordered(g.new_zeros(()), g.new_full((), math.inf))
        problem, g = replace(problem, cost=cost, a=a, b=b), pad(g, (0, 1))
    else:
        columns = backend.on(problem.transposed()).transform_once(iterate.f + price_of(g, problem.b), iterate.epsilon)
        supply, demand = (_first(room, side.z, mass - carried) for room, side in ((supply, iterate), (demand, columns)))
    supply, demand = (room.masked_fill(is_enough[:, None], 0) for room in (supply, demand))
    return (scaled + SUM_ROUNDING * scaled.abs()).where(is_enough, _completed(problem, g, supply, demand, kept))


def _first(room: Tensor, priority: Tensor, mass: Tensor) -> Tensor:
    """Take `mass` (B, 1) out of the points' `room` (B, n), from those of the highest `priority` first."""
    order = priority.argsort(1, descending=True)
    ranked = room.gather(1, order)
    return room.scatter(1, order, (mass - (running_sum(ranked) - ranked)).clamp_min(0).minimum(ranked))


def _trimmed(backend: Backend, iterate: Iterate) -> PlanSums:
    """Sum the plan once the rows and columns that are too heavy have been scaled down."""
    problem, sums = backend.problem, _sums(backend, iterate)
    factors = (
        (weights / total).where(total > weights, 1)
        for weights, total in ((problem.a, sums.rows), (problem.b, sums.columns))
    )
    return _sums(backend, iterate, *factors)


def _completed(problem: Problem, g: Tensor, supply: Tensor, demand: Tensor, kept: PlanSums) -> Tensor:
    """Return what the `kept` plans cost, (B,), once they have sent the missing `supply` and `demand`."""
    from ..assignment.leftover import completion  # this imports Numba

    total = problem.rows.mass  # `completion` takes unit mass
    problem, costs = replace(problem, a=problem.a / total, b=problem.b / total), kept.cost
    plan = kept.plan and kept.plan._replace(mass=kept.plan.mass / total[kept.plan.item, 0])
    supply, demand, bounds = supply.clamp_min(0) / total, demand.clamp_min(0) / total, torch.full_like(costs, math.inf)
    for item, cost in enumerate((costs / total[:, 0]).tolist()):
        if found := completion(problem, item, g[item], supply[item], demand[item], cost, plan):
            bounds[item] = found.cost * total[item, 0]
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
    blocks: list[tuple[Tensor, ...]] = []
    for item, row, column, t in backend.entries(iterate):
        mass = a[item, row] * b[item, column] * problem.divergence.density(t)
        sums.rows.add_(scatter(mass, item * a.shape[1] + row, a))
        sums.columns.add_(scatter(mass, item * b.shape[1] + column, b))
        sums.cost.add_(scatter(mass * problem.cost.exactly_at(item, row, column), item, sums.cost))
        blocks += [(item, row, column, mass)] if problem.cost.pattern else []
    backend.release()
    if not blocks:
        return sums
    item, row, column, mass = map(torch.cat, zip(*blocks, strict=True))
    return sums._replace(plan=Coupling(item, row, column, mass, problem.cost.shape))
