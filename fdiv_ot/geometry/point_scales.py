"""The `Scales` of a cost between two clouds, from their first and second moments, in time linear in the points."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.devices import running_sum
from ..core.marginal import Marginal
from ..core.records import Sensitivity
from ..core.set_up import (
    factor_in_many_dimensions,
    factor_on_a_line,
    filled_dimension,
    is_outlier,
    move_cost,
    spread_of,
)
from ..core.tuning import LOW_DIMENSION, SAMPLED_COLUMNS
from .metrics import Metric
from .outliers import Winsorise, Winsorised, distances_from
from .scales import Outliers, Scales, tested_outliers


class Moments(NamedTuple):
    """What the means and covariances of two clouds show."""

    spread: Tensor  # as in `Scales`
    dimension: Tensor | None  # as in `Scales`
    row_mean: Tensor  # (B, 1, d)
    row_variance: Tensor  # (B, 1): the rows' mean squared distance from their mean

    def halves(self) -> list["Moments"]:
        """Split a batch that was made of two."""
        fields = [(None, None) if field is None else field.chunk(2) for field in self]
        return [Moments._make(half) for half in zip(*fields, strict=True)]


@dataclass(frozen=True, kw_only=True)
class PointScales(Scales):
    metric: type[Metric]
    rows: Marginal
    x: Winsorised
    y: Winsorised
    moments: Moments  # of the original points

    def column_means(self, level: tuple[Tensor, ...]) -> Tensor:
        _, y = level
        distances = distances_from(y, self.moments.row_mean)
        return self.metric.typical_cost(self.moments.row_variance.addcmul(distances, distances), y.shape[2])

    def outliers(self) -> Outliers:
        def mark_columns(level: tuple[Tensor, ...]) -> Tensor:
            return is_outlier(distances_from(level[1], self.y.centre), self.y.radius)

        in_x = self.x.outliers
        in_rows = self.rows.total(in_x.sum(1, True)) > 0 if self.rows.any(in_x) else None
        return Outliers(in_rows, mark_columns if self.y.outliers.any() else None)

    def adjusted_epsilon(self, epsilon: Tensor, concentration: Tensor) -> Tensor:
        if self.y.points.shape[2] == 1 and self.metric.is_quadratic:
            farthest = torch.cat([self.rows.whole(self.x.distances), self.y.distances], 1).amax(1, True)
            return epsilon * factor_on_a_line(
                concentration, self.metric.typical_cost(farthest.square(), 1), self.spread
            )
        if self.dimension is None:
            return epsilon
        return epsilon * factor_in_many_dimensions(concentration, self.dimension)


def point_scales(
    x: Tensor, y: Tensor, metric: type[Metric], rows: Marginal, columns: Marginal, winsorise: Winsorise
) -> PointScales:
    """Measure the clouds x (B, n, d) and y (B, m, d), both as they are and winsorised."""
    inner_x, inner_y, d = winsorise(x, rows), winsorise(y, columns), x.shape[2]
    a, b = rows.weights / rows.mass, columns.weights / columns.mass
    if inner_x.points is x and inner_y.points is y:
        original = inner = _moments(x, y, a, b, metric, rows)
    else:  # both are measured as one batch, in half the operations
        x, y, a, b = map(torch.cat, ([x, inner_x.points], [y, inner_y.points], [a, a], [b, b]))
        original, inner = _moments(x, y, a, b, metric, rows).halves()
    outliers = inner_y.outliers
    to_typical = to_next = move_cost(outliers, metric.typical_cost(inner_y.distances.square(), d), inner.spread)
    if d <= LOW_DIMENSION:
        to_next = metric.typical_cost(distances_from(inner_y.points, inner_y.points.roll(-1, 1)).square(), d)
    return PointScales(
        spread=inner.spread,
        full_spread=original.spread.maximum(inner.spread),
        sensitivity=Sensitivity(to_typical, to_next, is_outlier=tested_outliers(outliers, columns)),
        dimension=inner.dimension,
        metric=metric,
        rows=rows,
        x=inner_x,
        y=inner_y,
        moments=original,
    )


def _moments(x: Tensor, y: Tensor, a: Tensor, b: Tensor, metric: type[Metric], rows: Marginal) -> Moments:
    """Measure two clouds whose weights a and b each sum to 1."""
    (x_mean, y_mean, x_trace, y_trace, variance), d = covariances(x, y, a, b, rows), x.shape[2]
    square = (x_mean - y_mean).square().sum(2) + x_trace + y_trace
    spread = spread_of(metric.centred_variance(variance, square, d), metric.typical_cost(square, d))
    dimension = filled_dimension(x_trace, y_trace, variance, d) if d > 3 else None
    return Moments(spread, dimension, row_mean=x_mean, row_variance=x_trace)


class Covariances(NamedTuple):
    """The sums over two clouds from which their `Moments` follow."""

    x_mean: Tensor  # (B, 1, d)
    y_mean: Tensor
    x_trace: Tensor  # (B, 1): tr(Cov x)
    y_trace: Tensor
    # This is tr(Cov x · Cov y), the variance of -<x - x̄, y - ȳ>, which is the quadratic cost less its row and column
    # means. In many dimensions it is estimated from a sample of y.
    variance: Tensor


def covariances(x: Tensor, y: Tensor, a: Tensor, b: Tensor, rows: Marginal) -> Covariances:
    x_mean, y_mean = rows.total(a[:, None].bmm(x)), b[:, None].bmm(y)
    if x.shape[2] <= 2 * SAMPLED_COLUMNS:
        of_x, of_y = rows.total(_covariance(x - x_mean, a)), _covariance(y - y_mean, b)
        return Covariances(x_mean, y_mean, _trace(of_x), _trace(of_y), (of_x * of_y).flatten(1).sum(1, True))
    of_x, of_y = a * distances_from(x, x_mean).square(), b * distances_from(y, y_mean).square()
    x_trace, y_trace = rows.total(of_x.sum(1, True)), of_y.sum(1, True)
    directions = torch.nn.functional.normalize(_sampled(y, of_y) - y_mean, dim=2, eps=1e-300)
    along = (directions.bmm(x.mT) - directions.bmm(x_mean.mT)).square().mean(1)
    return Covariances(x_mean, y_mean, x_trace, y_trace, rows.total((a * along).sum(1, True)) * y_trace)


def _sampled(points: Tensor, odds: Tensor) -> Tensor:
    """Draw SAMPLED_COLUMNS points in proportion to their odds (B, m), by systematic sampling."""
    passed = running_sum(odds)
    marks = (torch.arange(SAMPLED_COLUMNS, device=odds.device) + 0.5) / SAMPLED_COLUMNS * passed[:, -1:]
    return points.take_along_dim(torch.searchsorted(passed, marks).clamp_max(odds.shape[1] - 1)[..., None], 1)


def _covariance(centred: Tensor, weights: Tensor) -> Tensor:
    return (centred * weights[..., None]).mT.bmm(centred)


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, 1, 2).sum(1, True)
