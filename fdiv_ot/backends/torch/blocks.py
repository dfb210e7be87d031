"""Blocks of rows, which hold either all columns or only each row's most profitable ones."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.root_finding import NO_PROFIT
from ...geometry.problem import Problem

# A listed pair takes about four times as long as one of a dense block, so longer lists than this share save nothing.
MAX_LISTED_SHARE = 0.25
# So many columns are listed for each row at first. At the default ε, few rows have more pairs in the plan.
LEADING = 15
# Columns are searched in runs of this length. Taking a run's maximum is some twenty times quicker than ranking it.
RUN = 8


class Pairs(NamedTuple):
    """l pairs for each of k rows. Values on them are (B, k, l)."""

    rows: slice
    columns: Tensor | None  # (B, k, l), or None for all columns in their order

    def select(self, values: Tensor) -> Tensor:
        """Return the values of these pairs, given those of all columns, (B, k, m)."""
        return values if self.columns is None else values.gather(2, self.columns)

    def to_dense(self, values: Tensor, m: int) -> Tensor:
        """Return the values of all m columns, with zeros for the pairs that are not listed."""
        if self.columns is None:
            return values
        return values.new_zeros(*values.shape[:2], m).scatter_(2, self.columns, values)

    def of_columns(self, v: Tensor) -> Tensor:
        """Return each pair's entry of v (B, m), in a shape that broadcasts to (B, k, l)."""
        return v[:, None] if self.columns is None else v.gather(1, self.columns.flatten(1)).view_as(self.columns)

    def row_sums(self, values: Tensor, weights: Tensor) -> Tensor:
        """Return Σ_j values_ij weights_ij, (B, k), for weights from `of_columns`."""
        return (weights @ values.mT)[:, 0] if self.columns is None else (values * weights).sum(2)

    def add_column_sums(self, values: Tensor, u: Tensor, sums: Tensor) -> None:
        """Add Σ_i u_i values_ij to `sums` (B, m), for u (B, k)."""
        if self.columns is None:
            sums += (u[:, None] @ values)[:, 0]
        else:
            sums.scatter_add_(1, self.columns.flatten(1), (values * u[..., None]).flatten(1))


class Block(NamedTuple):
    """The k rows of one block, at some g and ε."""

    rows: slice
    epsilon: Tensor  # (B, 1, 1)
    costs: Tensor  # (B, k, m)
    profits: Tensor  # (B, k, m); the next block overwrites them
    best_profit: Tensor  # (B, k)
    best_column: Tensor  # (B, k)
    leading: Tensor | None  # (B, k, l): each row's most profitable columns in descending order, if the plan is sparse

    def gaps(self, pairs: Pairs) -> Tensor:
        """Return (profit - best_profit) / ε, which is each pair's exponent less its row's largest."""
        return (pairs.select(self.profits) - self.best_profit[..., None]).div_(self.epsilon)

    def pairs_above(self, least_gap: Tensor) -> Pairs:
        """Return pairs that include all whose gap exceeds their row's `least_gap` (B, k)."""
        if self.leading is None:
            return Pairs(self.rows, None)
        if (self.gaps(Pairs(self.rows, self.leading[..., -1:])) <= least_gap[..., None]).all():
            return Pairs(self.rows, self.leading)
        count = int((self.gaps(Pairs(self.rows, None)) > least_gap[..., None]).sum(2).amax())
        if count > MAX_LISTED_SHARE * self.profits.shape[2]:
            return Pairs(self.rows, None)
        return Pairs(self.rows, self.profits.topk(max(count, self.leading.shape[2] + 1), sorted=False).indices)


def blocks(problem: Problem, costs: Iterable[tuple[slice, Tensor]], g: Tensor, epsilon: Tensor) -> Iterator[Block]:
    """Go through the blocks of `costs`. Columns without weight are left out by a profit of -inf."""
    g = g.where(problem.b > 0, -math.inf)
    is_listed = problem.has_sparse_plan and MAX_LISTED_SHARE * g.shape[1] >= LEADING
    memory = g.new_empty(0)  # Fresh memory for each block would cost more than the subtraction.
    for rows, values in costs:
        profits, leading = torch.sub(g[:, None], values, out=memory.resize_(values.shape)), None
        if is_listed:
            largest, leading = _top(profits, LEADING)
            best, column = largest[..., 0], leading[..., 0]
        else:
            best, column = profits.max(2)
        yield Block(rows, epsilon[..., None], values, profits, best.where(best > -math.inf, NO_PROFIT), column, leading)


def _top(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the `topk` of each row of (B, k, m). Only the runs of columns with the largest maxima are ranked."""
    m = values.shape[2]
    if m < 4 * count * RUN:
        return values.topk(count)
    in_runs = m - m % RUN
    runs = values[..., :in_runs].unflatten(2, (-1, RUN)).amax(3).topk(count, sorted=False).indices
    places = torch.arange(m, device=values.device)
    columns = (RUN * runs[..., None] + places[:RUN]).flatten(2)
    columns = torch.cat([columns, places[in_runs:].expand(*columns.shape[:2], -1)], 2)
    largest, index = values.gather(2, columns).topk(count)
    return largest, columns.gather(2, index)
