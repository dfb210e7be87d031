"""The one-to-one pairs with the greatest total score."""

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

# Where the soft assignment may need a forbidden pair, it costs this many spreads of the scores more than any other.
FORBIDDEN_SPREADS = 10


def best_pairs(scores: Scores) -> Matches:
    """Their confidence is that of the soft assignment, as in `Solution.matches`."""
    batch, optimum = scores.batch, _feasible(scores).solved().optimum
    (items, n), m = scores.rows.shape, scores.columns.shape[1]
    rows, columns = scores.rows.long(), scores.columns.long()
    if batch.nan_mask is not None:
        rows, columns = (side * (batch.nan_mask == 0)[:, None] for side in (rows, columns))
    cost, g = scores.cost, optimum.iterate.g
    row_room, column_room = columns.sum(1, True), rows.sum(1, True)
    if not scores.has_dustbin:  # free bins take what the larger side has too many
        cost, g = pad(cost, (0, 1, 0, 1)), torch.zeros_like(pad(g, (0, 1)))
        row_room, column_room = (row_room - column_room).clamp_min(0), (column_room - row_room).clamp_min(0)
    supply, demand = torch.cat([rows, row_room], 1), torch.cat([columns, column_room], 1)
    item, row, column = cheapest_units(Matrix(cost), g, supply, demand, batch.shape, "assign")

    kept = (row < n) & (column < m)
    if scores.has_dustbin:  # a pair that only ties with it stays unmatched
        kept &= cost[item, row, column] < cost[item, n, m]
    item, row, column = item[kept], row[kept], column[kept]
    pairs = Coupling.collected(item, row, column, _confidence(optimum, item, row, column), (items, n + 1, m + 1))
    return Matches(pairs.indices(batch.shape).T, pairs.mass.to(batch.dtype))


def _feasible(scores: Scores) -> Scores:
    """A set that shares out the other needs more pairs than a matching does, and some divergences need all."""
    shares = not scores.has_dustbin and (scores.rows.sum(1) != scores.columns.sum(1)).any()
    allowed = scores.cost < math.inf
    if allowed.all() or not (shares or scores.settings.phi.at_zero == math.inf):
        return scores
    most = scores.cost.where(allowed, -math.inf).amax((1, 2), True).nan_to_num(0, 0, 0)
    spread = most - scores.cost.amin((1, 2), True).minimum(most) + scores.epsilon[..., None]
    cost = scores.cost.where(allowed, most + FORBIDDEN_SPREADS * spread)
    return scores._replace(batch=replace(scores.batch, cost=Matrix(cost)))


def _confidence(optimum: Optimum, item: Tensor, row: Tensor, column: Tensor) -> Tensor:
    problem, iterate = optimum.problem, optimum.iterate
    height = iterate.g[item, column] - problem.cost.at(item, row, column) - iterate.best_profit[item, row]
    density, _ = problem.densities(height / iterate.epsilon[item, 0] + iterate.z[item, row])
    return (density * problem.a[item, row].maximum(problem.b[item, column])).clamp_max(1)
