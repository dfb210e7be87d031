"""The kernels that select the working set: each row's most profitable pairs, and a few for each column.

They read blocks of lower bounds on the squared distances. Those give upper bounds on the profits g_j - C_ij, which are
simply called profits here.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..compiler import built_with
from ..passes.boxes import SET_LANES
from ..passes.lists import PairList
from ..runtime.atomics import NEXT, STOP, atomic_load, fetch_add
from ..runtime.lanes import (
    WIDTH,
    bitmask,
    broadcast,
    count_bits,
    lane_max,
    lane_sum,
    load,
    maximum,
    store,
    store_shifted,
    where,
)
from ..runtime.quickselect import select
from ..tuning import PAIRS_PER_CLAIM, ROW_RANGES, ROW_SETS_PER_RANGE

metric: Any = None  # chosen per kernel

# Every column lists its best row in each of this many sets of rows.
ROW_SETS = ROW_RANGES * ROW_SETS_PER_RANGE


class CandidateSearch(NamedTuple):
    """The arguments and the results of `select_candidates`."""

    unit: np.ndarray  # (B,): the squared distance that 1 stands for in a block
    # These two were subtracted from the blocks' squares, to make them lower bounds.
    row_slack: np.ndarray  # (B, n)
    column_slack: np.ndarray  # (B, m)
    a: np.ndarray  # (B, n)
    g: np.ndarray  # (B, m); -inf where b is zero
    starts: np.ndarray  # (B · n + 1,): where each row's space in `candidates` begins, at a multiple of eight
    exact_above: np.ndarray  # (B, n): costs must be exact above this profit
    # These are the results.
    left_out: np.ndarray  # (B, n): the highest profit that a row may have left out
    candidates: PairList  # a cost is NaN if it must be exact, and otherwise an estimate
    profit_ranges: np.ndarray  # (B, n): how far below its best profit a row's first cutoff lies
    bound_errors: np.ndarray  # (B, n): how far the bound on a profit may be too high, at the row's last candidate
    relative_profits: np.ndarray  # (B, ROW_SETS, m): a column's highest profit_ij - best_profit_i in each set of rows
    best_rows: np.ndarray  # (B, ROW_SETS, m): the row that attains it
    best_squares: np.ndarray  # (B, ROW_SETS, m): that pair's entry in its block
    # These are scratch.
    profits: np.ndarray  # (threads, 2, m)
    order: np.ndarray  # (threads, m)
    found: np.ndarray  # (threads, m + 8)


def select_candidates(
    thread: int, counters: np.ndarray, block: np.ndarray, first: int, search: CandidateSearch
) -> None:
    """List the pairs of highest profit g_j - C_ij in each row of `block` (B, rows, m), which begins at row `first`.

    A thread claims the rows of one set at a time, so no two threads update the same best rows.
    """
    while True:
        item, part = divmod(fetch_add(counters, NEXT, 1), ROW_SETS_PER_RANGE)
        if item >= len(block):
            return
        for k in range(part, block.shape[1], ROW_SETS_PER_RANGE):
            row_set = (first + k) * ROW_RANGES // search.a.shape[1] * ROW_SETS_PER_RANGE + part
            _select_in_row(thread, search, block[item, k], item, row_set, first + k)


def _select_in_row(thread: int, search: CandidateSearch, squares: np.ndarray, item: int, row_set: int, i: int) -> None:
    """List the candidates of row i, given the lower bounds `squares` (m,) on its squared distances."""
    n, m, unit = search.a.shape[1], len(squares), search.unit[item]
    start, profits, found = search.starts[item * n + i], search.profits[thread, 0], search.found[thread]
    capacity = search.starts[item * n + i + 1] - start
    negated, order = search.profits[thread, 1:], search.order[thread]
    best_profit, cutoff = _estimate_cutoff(squares, unit, search.g[item], profits, negated, order, capacity)
    search.profit_ranges[item, i] = best_profit - cutoff

    # Find the columns above the cutoff, and update each column's best row. A row without weight is never that.
    count = np.uint64(0)
    relative_profits, best_rows = search.relative_profits[item, row_set], search.best_rows[item, row_set]
    best_squares = search.best_squares[item, row_set]
    best_profit = best_profit if search.a[item, i] > 0 else math.inf
    for tile in range(m // WIDTH):
        profit = load(profits, tile)
        above = np.uint64(bitmask(profit > cutoff))
        if above:
            store_shifted(found, count, SET_LANES[above], tile * WIDTH)
            count += count_bits(above)
        relative, highest = profit - best_profit, load(relative_profits, tile)
        if bitmask(relative > highest):
            store(best_rows, tile, where(relative > highest, float(i), load(best_rows, tile)))
            store(best_squares, tile, where(relative > highest, load(squares, tile), load(best_squares, tile)))
            store(relative_profits, tile, maximum(relative, highest))

    # List the most profitable of them, as many as fit.
    for k in range(count):
        negated[0, k], order[k] = -profits[found[k]], found[k]
    if count > capacity:
        cutoff = _highest_left_out(negated, order, np.int64(count), capacity)
    for k, j in enumerate(order[: min(np.int64(count), capacity)]):
        search.bound_errors[item, i] = _list_pair(search, start + k, item, i, j, squares[j])
    search.left_out[item, i] = cutoff


def list_best_rows(search: CandidateSearch) -> None:
    """List each column's best rows after the candidates of all rows, once every block has been searched."""
    place = search.starts[len(search.starts) - 1]
    for item in range(len(search.g)):
        for row_set in range(ROW_SETS):
            rows, squares = search.best_rows[item, row_set], search.best_squares[item, row_set]
            for j, relative in enumerate(search.relative_profits[item, row_set]):
                if relative > -math.inf:
                    _list_pair(search, place, item, int(rows[j]), j, squares[j])
                place += 1


@built_with(inline="always")
def _list_pair(search: CandidateSearch, place: int, item: int, i: int, j: int, square: float) -> float:
    """Write a pair to the candidates, given its entry in a block. Return how far its bound may lie below its cost."""
    candidates, unit, slack = (
        search.candidates,
        search.unit[item],
        search.row_slack[item, i] + search.column_slack[item, j],
    )
    bound, estimate = metric.finish(unit * max(square, 0.0)), metric.finish(unit * max(square + slack, 0.0))
    candidates.rows[place], candidates.columns[place] = item * search.a.shape[1] + i, item * search.g.shape[1] + j
    candidates.costs[place] = math.nan if search.g[item, j] - bound > search.exact_above[item, i] else estimate
    return estimate - bound


@built_with(forceinline=False)
def _highest_left_out(negated: np.ndarray, order: np.ndarray, count: int, kept: int) -> float:
    """Move the `kept` least of `count` negated profits (1, m) to the front. Return the highest profit of the rest."""
    select(negated, order, negated[0], 0, count, kept)
    least = math.inf
    for low in negated[0, kept:count]:
        least = min(least, low)
    return -least


def _estimate_cutoff(
    squares: np.ndarray,
    unit: float,
    g: np.ndarray,
    profits: np.ndarray,
    scratch: np.ndarray,
    order: np.ndarray,
    capacity: int,
) -> tuple[float, float]:
    """Fill in a row's profits. Return the best, and a cutoff that about 0.7 · `capacity` of them exceed.

    The cutoff is the median of the maxima of `capacity` interleaved sets of columns. It is -inf if all columns fit.
    """
    negated, place, best_profit = scratch[0], 0, broadcast(-math.inf)
    for tile in range(capacity // WIDTH):
        store(negated, tile, broadcast(math.inf))
    for tile in range(len(squares) // WIDTH):
        profit = load(g, tile) - metric.finish(unit * maximum(load(squares, tile), 0.0))
        store(profits, tile, profit)
        store(negated, place, where(-profit < load(negated, place), -profit, load(negated, place)))
        best_profit, place = maximum(profit, best_profit), place + 1 if (place + 1) * WIDTH < capacity else 0
    cutoff = _highest_left_out(scratch, order, capacity, capacity // 2) if capacity < len(squares) else -math.inf
    return lane_max(best_profit), cutoff


def fill_exact_costs(thread: int, counters: np.ndarray, x: np.ndarray, y: np.ndarray, candidates: PairList) -> None:
    """Compute C_ij = finish(Σ_k term(x_ik - y_jk)) for the listed pairs whose cost is NaN.

    x (B · n, d) and y (B · m, d) are numbered through the batch, and d is padded to a multiple of eight.
    """
    while not atomic_load(counters, STOP):
        start = fetch_add(counters, NEXT, 1) * PAIRS_PER_CLAIM
        if start >= len(candidates.costs):
            return
        for k in range(start, min(start + PAIRS_PER_CLAIM, len(candidates.costs))):
            if math.isnan(candidates.costs[k]):
                one, other, terms = x[candidates.rows[k]], y[candidates.columns[k]], broadcast(0.0)
                for tile in range(len(one) // WIDTH):
                    terms += metric.term(load(one, tile) - load(other, tile))
                candidates.costs[k] = metric.finish(lane_sum(terms))
