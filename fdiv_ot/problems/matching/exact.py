"""Find the one-to-one pairs with the greatest total score, by solving a linear assignment problem exactly."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter
from torch.nn.functional import pad

from ...assignment.dense import best_columns
from ...assignment.tuning import DENSE_POINTS
from ...assignment.units import cheapest_units
from ...core.coupling import Coupling
from ...frontend.checks import FORBIDDEN
from ...geometry.matrix import Matrix
from ...solution import Matches
from ...solver.optimum import Optimum
from .scores import Scores
from .tuning import BIG_M_SPREADS


def small_pairs(scores: Any, x_mask: Any, y_mask: Any, dustbin: Tensor | None) -> Tensor | None:
    """Return `Matches.pairs` of an optimal matching for small scores, by one kernel with no set-up.

    None leaves the call to `best_pairs`, which takes large problems and names the fault in wrong or infeasible ones.
    """
    given = [each for each in (scores, x_mask, y_mask) if each is not None]
    is_plain = all(type(each) in (Tensor, Parameter) and each.layout == torch.strided for each in given)
    if not is_plain or torch._C._are_functorch_transforms_active() or len({each.device for each in given}) > 1:
        return None
    if (
        scores.dim() < 2
        or not scores.is_floating_point()
        or not 0 < min(scores.numel(), *scores.shape[-2:]) <= DENSE_POINTS
    ):
        return None
    *shape, n, m = scores.shape
    masks = []
    for mask, count in ((x_mask, n), (y_mask, m)):
        if mask is not None and (mask.dtype != torch.bool or mask.shape not in ((count,), (*shape, count))):
            return None
        real = np.broadcast_to(True if mask is None else mask.numpy(force=True), (*shape, count)).reshape(-1, count)
        if mask is not None and dustbin is None and not real.any(1).all():
            return None
        masks.append(real)
    values = (scores.float() if scores.dtype == torch.bfloat16 else scores).numpy(force=True).reshape(-1, n, m)
    price = -math.inf if dustbin is None else dustbin.item()
    if dustbin is not None and not abs(price) < FORBIDDEN:
        return None
    if (columns := best_columns(values, masks[0], masks[1], price, -FORBIDDEN)) is None:
        return None
    columns = columns.reshape(*shape, n)
    matched = (columns >= 0).nonzero()
    return torch.from_numpy(np.stack([*matched, columns[matched]], 1)).to(scores.device)


def best_pairs(scores: Scores, pairs: Tensor | None, with_confidence: bool) -> Matches:
    """Return the pairs of an optimal matching, unless given, and their confidence in the soft assignment if wanted."""
    batch = scores.batch
    optimum = _with_big_m(scores).solved().optimum if with_confidence or scores.has_dustbin else None
    if pairs is None:
        item, row, column = _cheapest_pairs(scores, optimum.iterate.g if optimum else None)
    else:
        *leading, row, column = pairs.T
        item = torch.arange(batch.items, device=pairs.device).view(batch.shape)[tuple(leading)].expand_as(row)
    values = _confidence(optimum, item, row, column) if optimum else torch.zeros_like(item)
    plan = Coupling.collected(item, row, column, values, batch.cost.shape)
    return Matches(plan.indices(batch.shape).T, plan.mass.to(batch.dtype) if with_confidence else None)


def _cheapest_pairs(scores: Scores, g: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Return the item, row and column of each pair. The soft assignment's potential g only speeds it up."""
    batch, cost, n, m = scores.batch, scores.batch.cost, scores.rows.shape[1], scores.columns.shape[1]
    rows, columns = scores.rows.long(), scores.columns.long()
    if batch.nan_mask is not None:
        rows, columns = (side * (batch.nan_mask == 0)[:, None] for side in (rows, columns))
    row_room, column_room = columns.sum(1, True), rows.sum(1, True)
    if g is None or not scores.has_dustbin:  # a dummy row and column of cost 0 take the larger side's surplus
        g = torch.zeros_like(pad(batch.y.weights, (0, 1)))
        cost = cost.bordered(g[0, 0], g[0, 0])
        row_room, column_room = (row_room - column_room).clamp_min(0), (column_room - row_room).clamp_min(0)
    supply, demand = torch.cat([rows, row_room], 1), torch.cat([columns, column_room], 1)
    item, row, column = cheapest_units(cost, g, supply, demand, batch.shape, "assign")

    kept = (row < n) & (column < m)
    if scores.has_dustbin:  # a pair that only ties with the dustbin stays unmatched
        kept &= cost.at(item, row, column) < cost.at(item, torch.full_like(item, n), torch.full_like(item, m))
    return item[kept], row[kept], column[kept]


def _with_big_m(scores: Scores) -> Scores:
    """Replace +inf by a big-M cost if the soft assignment may need forbidden pairs that a matching can do without.

    That happens where a larger set shares out a smaller one, and under a divergence that puts mass on every pair.
    """
    if scores.batch.cost.pattern is not None:
        if scores.settings.phi.at_zero == math.inf:
            raise ValueError(f"divergence {scores.settings.phi!r} does not take sparse scores. Use 'chi2' or 'kl'.")
        return scores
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
