"""The size of a problem's costs, and what errors put at stake."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends import Backend
from ..core.devices import median, running_sum
from ..core.ranks import ALONE, Ranks
from .big_m import stand_in_level
from .costs import Cityblock, Cost, Points, Quadratic, row_blocks
from .outliers import Cloud, distances_from, sizes_drawn_in
from .problem import Problem, Stakes

# Where the costs have no spread, their size stands in for it at this weight.
SIZE_WEIGHT = 1e-6
# Past twice this dimension, the spread is measured along so many of the columns.
SAMPLED_COLUMNS = 32
# A column is far from FAR times the typical distance on, unless it has less than LIGHT times the typical weight.
FAR = 3.0
LIGHT = 1e-4


class Tails(NamedTuple):
    """Which items have far points on each side, (B, 1), or None if none has."""

    of_rows: Tensor | None
    of_columns: Tensor | None
    columns: Cloud


class Extent(NamedTuple):
    """Of two clouds."""

    spread: Tensor
    dimension: Tensor | None  # as in `Scales`
    mean: Tensor  # (B, 1, d): of the rows
    variance: Tensor  # (B, 1): their mean square from there


class Scales(NamedTuple):
    spread: Tensor  # (B, 1), positive: the deviation of C once its row and column means are out, outliers aside
    reach: Tensor  # (B, 1): the same with the outliers
    stakes: Stakes
    column_means: Tensor | None  # (B, m), if they took a pass over all pairs
    clouds: tuple[Cloud, Cloud] | None = None
    extent: Extent | None = None  # with the outliers
    negative: Tensor | float = 0.0  # (B, 1): the most that negative costs can take off a plan's
    dimension: Tensor | None = None  # (B, 1): how many the points fill, if they have more than three


def measure_scales(backend: Backend) -> Scales:
    problem, cost = backend.problem, backend.problem.cost
    if not isinstance(cost, Points):
        return _of_matrix(problem)
    x, y = backend.drawn_in(0), backend.drawn_in(1)
    a, b = problem.a / problem.masses[0], problem.b / problem.masses[1]
    if x.points is cost.x and y.points is cost.y:
        given = inner = _extent(cost, a, b, problem.ranks)
    else:  # as one batch, in half the operations
        both = cost.with_tensors(torch.cat([cost.x, x.points]), torch.cat([cost.y, y.points]))
        extents = _extent(both, torch.cat([a, a]), torch.cat([b, b]), problem.ranks)
        given, inner = (Extent(*half) for half in zip(*(_halves(field) for field in extents), strict=True))
    spread = inner.spread
    remote = _remote(y)
    price = spread.addcmul(1 + remote, cost_of_moving(cost, y.distances.square()))
    stride = price
    if cost.low_dimensional:
        stride = cost_of_moving(cost, distances_from(y.points, y.points.roll(-1, 1)).square())
    stakes = Stakes(price, stride, _far(problem, remote))
    return Scales(spread, given.spread.maximum(spread), stakes, None, (x, y), given, dimension=inner.dimension)


def tails_of(problem: Problem, scales: Scales) -> Tails | None:
    if scales.clouds is None:
        return None
    x, y = scales.clouds
    sides = _tailed(_remote(x), problem.ranks), _tailed(_remote(y), ALONE)
    return None if sides[0] is None and sides[1] is None else Tails(*sides, y)


def far_stakes(coarse: Problem, tails: Tails) -> Stakes | None:
    """Those of a coarse level, whose cost is of no account."""
    if tails.of_columns is None:
        return None
    distances = distances_from(coarse.cost.tensors[1], tails.columns.centre)
    return Stakes(far=_far(coarse, distances > FAR * tails.columns.radius))


def _halves(values: Tensor | None) -> tuple[Any, ...]:
    return (None, None) if values is None else values.chunk(2)


def _extent(cost: Points, a: Tensor, b: Tensor, ranks: Ranks) -> Extent:
    """For unit masses. What is left of the quadratic cost is -<x - x̄, y - ȳ>, whose variance is tr(Cov x · Cov y)."""
    x_mean, y_mean, d = ranks.sum(a[:, None].bmm(cost.x)), b[:, None].bmm(cost.y), cost.x.shape[2]
    if d <= 2 * SAMPLED_COLUMNS:
        of_x, of_y = ranks.sum(_covariance(cost.x - x_mean, a)), _covariance(cost.y - y_mean, b)
        variance, sizes = (of_x * of_y).flatten(1).sum(1, True), (_trace(of_x), _trace(of_y))
    else:
        of_x, of_y = a * distances_from(cost.x, x_mean).square(), b * distances_from(cost.y, y_mean).square()
        sizes = ranks.sum(of_x.sum(1, True)), of_y.sum(1, True)
        directions = _drawn(cost.y, of_y) - y_mean
        directions = torch.nn.functional.normalize(directions, dim=2, eps=1e-300)
        along = (directions.bmm(cost.x.mT) - directions.bmm(x_mean.mT)).square().mean(1)
        variance = ranks.sum((a * along).sum(1, True)) * sizes[1]
    dimension = (sizes[0] * sizes[1] / variance).nan_to_num(1, d).clamp(1, d) if d > 3 else None
    square = (x_mean - y_mean).square().sum(2) + sizes[0] + sizes[1]
    if cost.metric is not Quadratic:
        variance = _stretch(cost) * (variance / square).where(square > 0, 0)
    return Extent(_spread(variance, cost_of_moving(cost, square)), dimension, x_mean, sizes[0])


def _drawn(points: Tensor, odds: Tensor) -> Tensor:
    """SAMPLED_COLUMNS of them, evenly spaced along their odds."""
    passed = running_sum(odds)
    marks = (torch.arange(SAMPLED_COLUMNS, device=odds.device) + 0.5) / SAMPLED_COLUMNS * passed[:, -1:]
    return points.take_along_dim(torch.searchsorted(passed, marks).clamp_max(odds.shape[1] - 1)[..., None], 1)


def _of_matrix(problem: Problem) -> Scales:
    a, b, ranks = problem.a / problem.masses[0], problem.b / problem.masses[1], problem.ranks
    cheapest = problem.cost.tensors[0].amin(2)
    level = stand_in_level(problem, cheapest)
    means, of_rows, of_columns = _of_blocks(problem.cost, a, b, ranks, level)
    variance, size = (b * of_columns).sum(1, True), (b * means).sum(1, True)
    # A far row or column scales its own deviations, much as a far point does.
    rows, columns = sizes_drawn_in(of_rows.sqrt(), a, ranks), sizes_drawn_in(of_columns.sqrt(), b, ALONE)
    shrunk = ranks.sum((a * rows.square()).sum(1, True)) * (b * columns.square()).sum(1, True) / variance
    spread, reach = _spread(shrunk.where(variance > 0, 0), size), _spread(variance, size)
    middle = median(means.where(b > 0, math.nan))
    price = spread + (means - middle).abs()
    far = price > FAR**2 * spread
    # Whether any mass must take a stand-in shows only once the rest is placed exactly.
    price = ((1 + far) * price + level.nan_to_num(posinf=0)).where(problem.b > 0, 0)
    stakes = Stakes(price, price, _far(problem, far))
    return Scales(spread, reach, stakes, means, negative=-problem.over_rows(cheapest.clamp_max(0)))


def _of_blocks(cost: Cost, a: Tensor, b: Tensor, ranks: Ranks, level: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The column means; and with both kinds of mean out, the variance of each row and of each column."""
    limited = bool((level < math.inf).any())

    def centred(rows: slice) -> tuple[Tensor, Tensor]:
        """The costs less their row's mean, and the means. A forbidden pair or a stand-in counts as an average one."""
        block = cost.block(rows)
        means = block @ b[..., None]
        if means.isfinite().all() and not limited:
            return block - means, means
        allowed = block < level[..., None]
        means = ((block.where(allowed, 0) @ b[..., None]) / (allowed.to(b) @ b[..., None])).nan_to_num(0)
        return (block - means).where(allowed, 0), means

    columns, mean = torch.zeros_like(b[:, None]), a.new_zeros(len(a), 1, 1)
    for rows in row_blocks(cost):
        block, means = centred(rows)
        columns += a[:, None, rows] @ block
        mean += a[:, None, rows] @ means
    columns, mean = ranks.sum(columns), ranks.sum(mean)
    of_rows, of_columns = torch.empty_like(a), torch.zeros_like(b)
    for rows in row_blocks(cost):
        rest = centred(rows)[0].sub_(columns).square_()
        of_rows[:, rows] = (rest @ b[..., None])[..., 0]
        of_columns += (a[:, None, rows] @ rest)[:, 0]
    return (columns + mean)[:, 0], of_rows, ranks.sum(of_columns)


def _remote(cloud: Cloud) -> Tensor:
    return cloud.distances > FAR * cloud.radius


def _tailed(remote: Tensor, ranks: Ranks) -> Tensor | None:
    return ranks.sum(remote.sum(1, True)) > 0 if ranks.any(remote) else None


def _far(problem: Problem, remote: Tensor) -> Tensor:
    return (remote & (problem.b > LIGHT * problem.masses[1] / problem.counts[1])).double()


def _spread(variance: Tensor, size: Tensor) -> Tensor:
    spread = variance.clamp_min(0).sqrt().add(size.abs(), alpha=SIZE_WEIGHT)
    return spread.where(spread > 0, 1)


def _covariance(centred: Tensor, weights: Tensor) -> Tensor:
    return (centred * weights[..., None]).mT.bmm(centred)


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, 1, 2).sum(1, True)


def cost_of_moving(cost: Points, square: Tensor) -> Tensor:
    """About the cost of a move, from the square of its Euclidean length."""
    return 0.5 * square if cost.metric is Quadratic else (_stretch(cost) * square).sqrt()


def _stretch(cost: Points) -> int:
    """The square of a distance, over that of the Euclidean one."""
    return cost.x.shape[2] if cost.metric is Cityblock else 1
