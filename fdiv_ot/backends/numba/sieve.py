"""Pick each row's highest pairs, and each column's, from blocks of lower bounds on the squared distances."""

import math
from typing import Any, NamedTuple

import numpy as np

from .atomics import NEXT, STOP, add, read
from .boxes import SET_LANES
from .compiler import built_with
from .lanes import WIDTH, bits, count_bits, largest, load, maximum, spread, store, store_shifted, total, where
from .lists import Listed
from .selection import select

metric: Any = None  # chosen per kernel

# The rows are cut into RANGES, and each is dealt out to PARTS. Every column picks one row from each of those sets.
RANGES = 3
PARTS = 4
SETS = RANGES * PARTS
PRICED_AT_ONCE = 1024


class Sieve(NamedTuple):
    unit: np.ndarray  # (B,): of the blocks' squares
    # what was taken off them, to make them lower bounds
    row_slack: np.ndarray  # (B, n)
    column_slack: np.ndarray  # (B, m)
    a: np.ndarray  # (B, n)
    g: np.ndarray  # (B, m); -inf where b is zero
    starts: np.ndarray  # (B · n + 1,): of each row's room in `picks`, in whole lanes
    bars: np.ndarray  # (B, n): the height from which costs must be exact; then raised above all that is left out
    picks: Listed  # a cost is NaN if it must be exact
    depths: np.ndarray  # (B, n): how far below its top a row has picked
    noise: np.ndarray  # (B, n): how far the bounds on those picks may be too high
    scores: np.ndarray  # (B, SETS, m): how far below its row's top a column's best pair is
    best: np.ndarray  # (B, SETS, m): that row
    # scratch, for each thread
    profits: np.ndarray  # (threads, 2, m)
    order: np.ndarray  # (threads, m)
    found: np.ndarray  # (threads, m + 8)


def sift(thread: int, tickets: np.ndarray, block: np.ndarray, first: int, sieve: Sieve) -> None:
    """`block` (B, rows, m) begins at row `first`."""
    while True:
        item, part = divmod(add(tickets, NEXT, 1), PARTS)
        if item >= len(block):
            return
        for k in range(part, block.shape[1], PARTS):
            _sift_row(
                thread, sieve, block[item, k], item, (first + k) * RANGES // sieve.a.shape[1] * PARTS + part, first + k
            )


def _sift_row(thread: int, sieve: Sieve, squares: np.ndarray, item: int, part: int, i: int) -> None:
    n, m, unit = sieve.a.shape[1], len(squares), sieve.unit[item]
    start, profits, found = sieve.starts[item * n + i], sieve.profits[thread, 0], sieve.found[thread]
    room = sieve.starts[item * n + i + 1] - start
    best_profit, level = _level(
        squares, unit, sieve.g[item], profits, sieve.profits[thread, 1:], sieve.order[thread], room
    )

    sieve.depths[item, i] = best_profit - level
    count, scores, best = np.uint64(0), sieve.scores[item, part], sieve.best[item, part]
    best_profit = best_profit if sieve.a[item, i] > 0 else math.inf
    for tile in range(m // WIDTH):
        profit = load(profits, tile)
        high = np.uint64(bits(profit > level))
        if high:
            store_shifted(found, count, SET_LANES[high], tile * WIDTH)
            count += count_bits(high)
        if bits(profit - best_profit > load(scores, tile)):
            store(best, tile, where(profit - best_profit > load(scores, tile), float(i), load(best, tile)))
            store(scores, tile, maximum(profit - best_profit, load(scores, tile)))

    lows, order = sieve.profits[thread, 1:], sieve.order[thread]
    for k in range(count):
        lows[0, k], order[k] = -profits[found[k]], found[k]
    if count > room:
        level = _highest_past(lows, order, np.int64(count), room)
    bar, picks = sieve.bars[item, i], sieve.picks
    for k, j in enumerate(order[: min(np.int64(count), room)]):
        square = unit * max(squares[j] + sieve.row_slack[item, i] + sieve.column_slack[item, j], 0.0)
        sieve.noise[item, i] = metric.finish(square) - (sieve.g[item, j] - profits[j])
        picks.rows[start + k], picks.columns[start + k] = item * n + i, item * m + j
        picks.costs[start + k] = math.nan if profits[j] > bar else metric.finish(square)
    sieve.bars[item, i] = max(bar, level)


@built_with(forceinline=False)
def _highest_past(lows: np.ndarray, order: np.ndarray, count: int, kept: int) -> float:
    """Move the `kept` least of some negated heights (1, count) to the front. Returns the highest of the rest."""
    select(lows, order, lows[0], 0, count, kept)
    least = math.inf
    for low in lows[0, kept:count]:
        least = min(least, low)
    return -least


def _level(
    squares: np.ndarray,
    unit: float,
    g: np.ndarray,
    profits: np.ndarray,
    depths: np.ndarray,
    order: np.ndarray,
    room: int,
) -> tuple[float, float]:
    """Fill in a row's heights. Returns their top, and a level that about 0.7 · `room` of them pass.

    That is the median of the maxima of `room` interleaved sets.
    """
    lows, slot, best_profit = depths[0], 0, spread(-math.inf)
    for tile in range(room // WIDTH):
        store(lows, tile, spread(math.inf))
    for tile in range(len(squares) // WIDTH):
        profit = load(g, tile) - metric.finish(unit * maximum(load(squares, tile), 0.0))
        store(profits, tile, profit)
        store(lows, slot, where(-profit < load(lows, slot), -profit, load(lows, slot)))
        best_profit, slot = maximum(profit, best_profit), slot + 1 if (slot + 1) * WIDTH < room else 0
    return largest(best_profit), _highest_past(depths, order, room, room // 2) if room < len(squares) else -math.inf


def price(thread: int, tickets: np.ndarray, x: np.ndarray, y: np.ndarray, picks: Listed) -> None:
    """Fill in the costs that are NaN, from points (count, d) in whole lanes."""
    while not read(tickets, STOP):
        start = add(tickets, NEXT, 1) * PRICED_AT_ONCE
        if start >= len(picks.costs):
            return
        for k in range(start, min(start + PRICED_AT_ONCE, len(picks.costs))):
            if math.isnan(picks.costs[k]):
                one, other, terms = x[picks.rows[k]], y[picks.columns[k]], spread(0.0)
                for tile in range(len(one) // WIDTH):
                    terms += metric.term(load(one, tile) - load(other, tile))
                picks.costs[k] = metric.finish(total(terms))
