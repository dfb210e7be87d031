"""Find the one-to-one pairs with the greatest total score, by solving a linear assignment problem exactly."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...assignment.units import cheapest_units
from ...core.coupling import Coupling
from ...geometry.matrix import Matrix
from ...solution import Matches
from ...solver.optimum import Optimum
from .scores import Scores
from .tuning import BIG_M_SPREADS


def best_pairs(scores: Scores) -> Matches:
    """Return the pairs of an optimal matching. Their confidence is that of the soft assignment."""
    batch, optimum = scores.batch, _with_big_m(scores).solved().optimum
    (items, n), m = scores.rows.shape, scores.columns.shape[1]
    rows, columns = scores.rows.long(), scores.columns.long()
    if batch.nan_mask is not None:
        rows, columns = (side * (batch.nan_mask == 0)[:, None] for side in (rows, columns))
    cost, g = scores.cost, optimum.iterate.g
    row_room, column_room = columns.sum(1, True), rows.sum(1, True)
    if not scores.has_dustbin:  # a dummy row and column of cost 0 take the larger side's surplus
        cost, g = pad(cost, (0, 1, 0, 1)), torch.zeros_like(pad(g, (0, 1)))
        row_room, column_room = (row_room - column_room).clamp_min(0), (column_room - row_room).clamp_min(0)
    supply, demand = torch.cat([rows, row_room], 1), torch.cat([columns, column_room], 1)
    item, row, column = cheapest_units(Matrix(cost), g, supply, demand, batch.shape, "assign")

    kept = (row < n) & (column < m)
    if scores.has_dustbin:  # a pair that only ties with the dustbin stays unmatched
        kept &= cost[item, row, column] < cost[item, n, m]
    item, row, column = item[kept], row[kept], column[kept]
    pairs = Coupling.collected(item, row, column, _confidence(optimum, item, row, column), (items, n + 1, m + 1))
    return Matches(pairs.indices(batch.shape).T, pairs.mass.to(batch.dtype))


def _with_big_m(scores: Scores) -> Scores:
    """Replace +inf by a big-M cost if the soft assignment may need forbidden pairs that a matching can do without.

    That happens where a larger set shares out a smaller one, and under a divergence that puts mass on every pair.
    """
    shares = not scores.has_dustbin and (scores.rows.sum(1) != scores.columns.sum(1)).any()
    allowed = scores.cost < math.inf
    if allowed.all() or not (shares or scores.settings.phi.at_zero == math.inf):
        return scores
    most = scores.cost.where(allowed, -math.inf).amax((1, 2), True).nan_to_num(0, 0, 0)
    spread = most - scores.cost.amin((1, 2), True).minimum(most) + scores.epsilon[..., None]
    cost = scores.cost.where(allowed, most + BIG_M_SPREADS * spread)
    return scores._replace(batch=replace(scores.batch, cost=Matrix(cost)))


def _confidence(optimum: Optimum, item: Tensor, row: Tensor, column: Tensor) -> Tensor:
    """Return π_ij / min(a_i, b_j), at most 1, for each of the listed pairs."""
    problem, iterate = optimum.problem, optimum.iterate
    below_best = iterate.g[item, column] - problem.cost.at(item, row, column) - iterate.best_profit[item, row]
    density, _ = problem.densities(below_best / iterate.epsilon[item, 0] + iterate.z[item, row])
    return (density * problem.a[item, row].maximum(problem.b[item, column])).clamp_max(1)
