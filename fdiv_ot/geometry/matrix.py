"""A cost that is stored as a dense matrix, and its `Scales`."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.devices import median
from ..core.marginal import Marginal
from ..core.records import Sensitivity
from ..core.set_up import spread_of
from ..core.tuning import ERROR_FLOOR, MAX_TRANSFORM_TOL, MIN_TIES, OUTLIER_DISTANCE, TIED_SHARE, WORST_MOVE_SHARE
from .big_m import big_m_threshold, sampled_pairs
from .cost import Cost
from .outliers import Winsorise, winsorise_sizes
from .scales import Scales, tested_outliers

# This stands for the cost of a move over a forbidden pair. It is finite, since it is multiplied by errors of zero.
FORBIDDEN_MOVE = 1e100


@dataclass(frozen=True, kw_only=True)
class MatrixScales(Scales):
    means: Tensor  # (B, m): of the columns

    def column_means(self, level: tuple[Tensor, ...]) -> Tensor:
        return self.means


def matrix_scales(
    rows: Marginal,
    columns: Marginal,
    extremes: tuple[Tensor, Tensor],
    spreads: tuple[Tensor, Tensor],
    means: Tensor,
    has_ties: Tensor,
) -> Scales:
    """Return the scales of stored costs, from each row's lowest and highest, the two spreads, and the column means."""
    a, b, (cheapest, dearest), spread = rows.weights / rows.mass, columns.weights / columns.mass, extremes, spreads[0]
    outliers = spread + (means - median(means.where(b > 0, math.nan))).abs() > OUTLIER_DISTANCE**2 * spread
    # A plan with exact rows becomes feasible if its misplaced mass moves within rows. So the widest range of costs
    # in a row bounds what that can cost, and the stopping test needs no estimate.
    ranges = (dearest - cheapest).where(rows.weights > 0, 0).nan_to_num(0, FORBIDDEN_MOVE)
    worst_move = rows.whole(ranges).amax(1, True)
    move_cost = (WORST_MOVE_SHARE * worst_move).expand_as(b)
    lightest = torch.cat([rows.whole(a), b], 1)
    is_hidden = ((lightest > 0) & (lightest < ERROR_FLOOR * MAX_TRANSFORM_TOL)).any(1, True)
    return MatrixScales(
        spread=spread,
        full_spread=spreads[1],
        sensitivity=Sensitivity(move_cost, move_cost, is_outlier=tested_outliers(outliers, columns)),
        negative_part=-rows.integrate(cheapest.clamp_max(0)),
        has_ties=has_ties,
        hidden_move_cost=worst_move * is_hidden if is_hidden.any() else None,
        means=means,
    )


def mostly_tied(sample: Tensor) -> Tensor:
    """Mark the items (B, 1) in which a large share of the finite costs in a sample (B, k) equal another."""
    sample = sample.sort(1).values
    ties = ((sample[:, 1:] == sample[:, :-1]) & (sample[:, 1:] < math.inf)).sum(1, True)
    return (ties > TIED_SHARE * (sample < math.inf).sum(1, True)) & (ties >= MIN_TIES)


@dataclass(frozen=True)
class Matrix(Cost):
    values: Tensor  # (B, n, m)

    is_stored = True

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.values.shape[0], self.values.shape[1], self.values.shape[2]

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return (self.values,)

    def with_tensors(self, *tensors: Tensor) -> "Matrix":
        return Matrix(tensors[0])

    def block(self, rows: slice) -> Tensor:
        return self.values[:, rows]

    def at(self, item: Tensor, row: Tensor, column: Tensor) -> Tensor:
        return self.values[item, row, column]

    def add_vjp(self, rows: slice, cotangent: Tensor, gradients: tuple[Tensor, ...]) -> None:
        gradients[0][:, rows] += cotangent

    def transposed(self) -> "Matrix":
        return Matrix(self.values.mT)

    def subset(self, rows: Tensor, columns: Tensor) -> "Matrix":
        items = torch.arange(len(rows), device=rows.device)
        return Matrix(self.values[items[:, None, None], rows[:, :, None], columns[:, None]])

    def bordered(self, edge: Tensor, corner: Tensor) -> "Matrix":
        items, n, m = self.shape
        last_row = torch.cat([edge.expand(items, 1, m), corner.expand(items, 1, 1)], 2)
        return Matrix(torch.cat([torch.cat([self.values, edge.expand(items, n, 1)], 2), last_row], 1))

    def least_allowed(self, labels: Tensor) -> Tensor:
        return labels[:, None].where(self.values < math.inf, labels.shape[1]).amin(2)

    def scales(self, rows: Marginal, columns: Marginal, winsorise: Winsorise) -> Scales:
        a, b = rows.weights / rows.mass, columns.weights / columns.mass
        cheapest, dearest = self._row_extremes(columns)
        big_m = big_m_threshold(self.values, cheapest, dearest, rows, columns)
        means, row_variances, column_variances = self._moments(a, b, rows, big_m)
        variance, size = (b * column_variances).sum(1, True), (b * means).sum(1, True)
        # An outlying row or column multiplies its own deviations, much as an outlying point does.
        of_rows = winsorise_sizes(row_variances.sqrt(), rows.with_weights(a))
        of_columns = winsorise_sizes(column_variances.sqrt(), columns.with_weights(b))
        inner = rows.total((a * of_rows.square()).sum(1, True)) * (b * of_columns.square()).sum(1, True) / variance
        spread = spread_of(inner.where(variance > 0, 0), size)

        spreads, has_ties = (spread, spread_of(variance, size)), self._has_ties(rows, columns, big_m)
        return matrix_scales(rows, columns, (cheapest, dearest), spreads, means, has_ties)

    def _row_extremes(self, columns: Marginal) -> tuple[Tensor, Tensor]:
        """Return each row's lowest and highest cost, (B, n), among the columns that have weight."""
        values = self.values
        if not columns.weights.all():  # the others stand in for a copy of the heaviest
            heaviest = columns.weights.argmax(1)[:, None, None]
            values = values.where(columns.weights[:, None] > 0, values.take_along_dim(heaviest, 2))
        return values.amin(2), values.amax(2)

    def _has_ties(self, rows: Marginal, columns: Marginal, big_m: Tensor) -> Tensor:
        """Mark the items (B, 1) whose sampled costs are `mostly_tied`. Big-M costs do not count."""
        row, column = sampled_pairs(self.values)
        sample = self.values[:, row, column]
        counted = (rows.weights[:, row] > 0) & (columns.weights[:, column] > 0) & (sample < big_m)
        return mostly_tied(rows.whole(sample.where(counted, math.inf)))

    def _moments(self, a: Tensor, b: Tensor, side: Marginal, big_m: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the column means, and the variance of each row and each column once both kinds of mean are removed.

        The weights a and b each sum to 1. A pair that is forbidden, or costs `big_m` or more, counts as average.
        """
        has_big_m = bool((big_m < math.inf).any())

        def centred(rows: slice) -> tuple[Tensor, Tensor]:
            block = self.block(rows)
            means = block @ b[..., None]
            if means.isfinite().all() and not has_big_m:
                return block - means, means
            allowed = block < big_m[..., None]
            means = ((block.where(allowed, 0) @ b[..., None]) / (allowed.to(b) @ b[..., None])).nan_to_num(0)
            return (block - means).where(allowed, 0), means

        offsets, mean = torch.zeros_like(b[:, None]), a.new_zeros(len(a), 1, 1)
        for rows in self.row_blocks():
            block, means = centred(rows)
            offsets += a[:, None, rows] @ block
            mean += a[:, None, rows] @ means
        offsets, mean = side.total(offsets), side.total(mean)
        of_rows, of_columns = torch.empty_like(a), torch.zeros_like(b)
        for rows in self.row_blocks():
            squares = centred(rows)[0].sub_(offsets).square_()
            of_rows[:, rows] = (squares @ b[..., None])[..., 0]
            of_columns += (a[:, None, rows] @ squares)[:, 0]
        return (offsets + mean)[:, 0], of_rows, side.total(of_columns)
