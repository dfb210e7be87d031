"""Lower bounds on all costs between points in many dimensions, and the candidate pairs that they select.

One matrix product gives |x_i - y_j|² = |x_i|² + |y_j|² - 2 <x_i, y_j> for all pairs, usually in float32. Less the most
that it can have rounded, that bounds every cost from below, and so every profit g_j - C_ij from above.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, from_numpy
from torch.nn.functional import pad

from ....geometry.outliers import distances_from
from ....geometry.points import Points
from ....geometry.products import empty_matrices, inner_products
from ..compiler import kernel
from ..passes.layout import Layout
from ..passes.lists import PairList
from ..runtime import threads
from ..runtime.arrays import aligned, contiguous, padded, padded_size
from ..runtime.atomics import NEXT, fetch_add
from ..runtime.lanes import WIDTH
from ..tuning import (
    BOUND_BLOCK_PAIRS,
    BOUND_BLOCK_ROWS,
    BOUND_BLOCK_ROWS_PER_DIMENSION,
    EXACT_COST_DISCOUNT,
    MAX_BLURRED_SHARE,
    MAX_BOUND_ERROR,
    MAX_STORED_BOUNDS,
    ROWS_PER_CLAIM,
)
from .candidates import ROW_SETS, CandidateSearch, fill_exact_costs, list_best_rows, select_candidates


class Selection(NamedTuple):
    pair_list: PairList
    safe_rise: Tensor  # (B, m): about how far each g_j may rise before unlisted pairs matter
    is_blurred: bool  # whether the rounding in the bounds may have spoilt the choice in too many rows


class CostBounds:
    """Two factors x (B, n, d + 2) and y (B, m, d + 2), for which x yᵀ ≤ |x_i - y_j|² / `unit` despite rounding."""

    def __init__(self, layout: Layout, dtype: torch.dtype) -> None:
        cost = cast(Points, layout.problem.cost)  # no other cost has a kernel metric
        self.layout, self.dtype = layout, dtype
        x, y, self.centre = cost.x, cost.y, cost.centre
        squares = [distances_from(side, self.centre).square_() for side in (x, y)]
        self.unit = squares[0].amax(1, True) + squares[1].amax(1, True) + 1e-300
        rounding = 2 * (x.shape[2] + 6) * torch.finfo(dtype).eps  # twice the worst case
        self.slack = [rounding * square / self.unit + 1e-30 for square in squares]
        lowered = [square / self.unit - slack for square, slack in zip(squares, self.slack, strict=True)]
        self.x = self._factor(x, self.unit.rsqrt(), lowered[0], 1.0, layout.n)
        self.y = self._factor(y, -2 * self.unit.rsqrt(), 1.0, lowered[1], layout.width)
        self._stored: Tensor | None = None

    def _factor(self, points: Tensor, scale: Tensor, one: Tensor | float, other: Tensor | float, size: int) -> Tensor:
        """Return the rows (scale · (point - centre), one, other), padded with zeros to (B, size, d + 2)."""
        items, count, d = points.shape
        factor = empty_matrices(items, size, d + 2, self.dtype)
        arrays = (*map(contiguous, (points, self.centre, scale)), factor.numpy())
        threads.run(kernel(_fill_scaled), self.layout.cores, points.numel() / WIDTH, *arrays)
        factor[:, :count, d], factor[:, :count, d + 1], factor[:, count:] = one, other, 0
        return factor

    @cached_property
    def is_sound(self) -> bool:
        """Whether a sample of the products is as precise as their dtype. Torch's flags may allow bfloat16 inside."""
        _, block = next(self._blocks())
        exact = self.x[:, :WIDTH].double() @ self.y[:, :WIDTH].double().mT
        allowed = self.slack[0][:, :WIDTH, None] + self.slack[1][:, None, :WIDTH]
        return bool(((block[:, :WIDTH, :WIDTH] - exact).abs() <= allowed).all())

    def select(self, g: Tensor, capacity: np.ndarray, exact_above: np.ndarray) -> Selection:
        """List up to `capacity` (B, n) of each row's most profitable pairs at g, and ROW_SETS pairs for each column.

        `exact_above` (B, n) is as in `CandidateSearch`. It is raised in place to the highest profit left out.
        """
        layout, (items, n), m = self.layout, capacity.shape, self.layout.width
        starts = np.concatenate([[0], capacity.cumsum()])
        size = starts[-1] + items * ROW_SETS * m
        pair_list = PairList(np.zeros(size, np.uint32), np.zeros(size, np.uint32), np.full(size, math.inf))
        search = CandidateSearch(
            unit=self.unit[:, 0].numpy(),
            row_slack=padded(self.slack[0]),
            column_slack=padded(self.slack[1]),
            a=layout.a,
            g=np.where(layout.b > 0, padded(g), -math.inf),
            starts=starts,
            exact_above=exact_above,
            left_out=np.full((items, n), -math.inf),
            candidates=pair_list,
            profit_ranges=np.zeros((items, n)),
            bound_errors=np.zeros((items, n)),
            relative_profits=np.full((items, ROW_SETS, m), -math.inf),
            best_rows=np.zeros((items, ROW_SETS, m)),
            best_squares=np.zeros((items, ROW_SETS, m)),
            profits=aligned(layout.cores, 2, m),
            order=np.empty((layout.cores, m), np.int64),
            found=np.empty((layout.cores, m + WIDTH), np.uint32),
        )
        compiled = layout.variant.kernel(select_candidates)
        for first, block in self._blocks():
            threads.run(compiled, layout.cores, block.numel() / WIDTH, block.numpy(), first, search)
        layout.variant.kernel(list_best_rows)(search)
        np.maximum(exact_above, search.left_out, out=exact_above)
        x, y = self._points
        work = size * x.shape[1] / WIDTH / EXACT_COST_DISCOUNT
        threads.run(layout.variant.kernel(fill_exact_costs), layout.cores, work, x, y, pair_list)

        # A column must rise by `to_best` to be any row's best, and by a typical row's range of profits beyond that.
        to_best = -search.relative_profits.max(1)[:, : layout.m]
        safe_rise = np.partition(search.profit_ranges[:, : layout.n], layout.n // 2)[:, layout.n // 2, None] + to_best
        blurred_share = np.mean(search.bound_errors > MAX_BOUND_ERROR * search.profit_ranges)
        return Selection(pair_list, from_numpy(safe_rise), is_blurred=bool(blurred_share > MAX_BLURRED_SHARE))

    def _blocks(self) -> Iterator[tuple[int, Tensor]]:
        """Yield x yᵀ in blocks (B, rows, m), each with its first row. A block may overwrite the one before it."""
        items, n, m = self.layout.items, self.layout.n, self.layout.width
        if items * n * m <= MAX_STORED_BOUNDS:
            if self._stored is None:
                self._stored = inner_products(self.x, self.y, empty_matrices(items, n, m, self.dtype))
            yield 0, self._stored
            return
        by_dimension = padded_size(BOUND_BLOCK_ROWS_PER_DIMENSION * self.x.shape[2])
        step = min(BOUND_BLOCK_ROWS, by_dimension, max(WIDTH, BOUND_BLOCK_PAIRS // (items * m)))
        buffer = self.x.new_empty(items * step * m)
        for first in range(0, n, step):
            x = self.x[:, first : first + step]
            yield first, inner_products(x, self.y, buffer[: items * x.shape[1] * m].view(items, -1, m))

    @cached_property
    def _points(self) -> list[np.ndarray]:
        """The points of both sides in float64, as `fill_exact_costs` takes them."""
        sides = (from_numpy(padded(side)) for side in self.layout.problem.cost.tensors)
        filled = (pad(side, (0, 0, 0, -side.shape[1] % WIDTH)) if side.shape[1] % WIDTH else side for side in sides)
        return [side.flatten(0, 1).numpy() for side in filled]


def _fill_scaled(
    thread: int, counters: np.ndarray, points: np.ndarray, centre: np.ndarray, scale: np.ndarray, factor: np.ndarray
) -> None:
    """Set factor[item, i, :d] = scale · (point - centre), without a float64 copy, for the rows that it claims."""
    items, count, d = points.shape
    while True:
        item, claim = divmod(fetch_add(counters, NEXT, 1), -(-count // ROWS_PER_CLAIM))
        if item >= items:
            return
        for i in range(claim * ROWS_PER_CLAIM, min((claim + 1) * ROWS_PER_CLAIM, count)):
            point, middle, times, row = points[item, i], centre[item, 0], scale[item, 0], factor[item, i]
            for k in range(d):
                row[k] = times * (point[k] - middle[k])
