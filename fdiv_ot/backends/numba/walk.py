"""Visit every row with just the tiles of columns that can matter to it.

A tile is eight consecutive columns. The *height* of a pair is g_j - C_ij, and a pair is in the plan only
if its height is near the row's top. For points in k-d order, runs of rows fill small boxes. Each box takes
the tiles of the box around it and drops those that one column outdoes everywhere inside, so a pass costs
about n log n yet is exact: nothing is carried over from an earlier g.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..root import NO_TOP
from .elementary import exp
from .lanes import WIDTH, Lanes, bits, largest, load, lowest_bit, maximum, spread, store, take_ticket, where

# Chosen per kernel; see `compiler.kernel`.
phi: Any = None  # the divergence
metric: Any = None
QUADRATIC = False
DIMENSION = 0  # 0: costs are read from a matrix
action: Any = None  # one of `actions`

# The smallest box holds 2^LEAF_BITS rows, and each larger one 2^BRANCH_BITS boxes.
LEAF_BITS = 4
BRANCH_BITS = 3


class Pairs(NamedTuple):
    """What a pass reads. Columns, and the rows of `x`, are padded to whole tiles."""

    x: np.ndarray  # (B, DIMENSION, n), or the costs (B, rows, m) from row `first_row` on
    y: np.ndarray  # (B, DIMENSION, m)
    a: np.ndarray  # (B, n)
    b: np.ndarray  # (B, m)
    g: np.ndarray  # (B, m); -inf where b is zero
    epsilon: np.ndarray  # (B,)
    active: np.ndarray  # (B,)
    floor: float
    inverse_rho: float
    first_row: int
    last_row: int
    part_rows: int  # an item's rows are cut into tasks of this many


class Scratch(NamedTuple):
    """Working space, with one slice per thread."""

    lanes: np.ndarray  # (threads, 3, m): heights, and two rows for the action
    tiles: np.ndarray  # (threads, depth + 2, tiles): all tiles, those of each box, those of the row
    counts: np.ndarray  # (threads, depth + 1)
    box: np.ndarray  # (threads, DIMENSION, 2): centre and half-width


class Row(NamedTuple):
    """What an action is told about its row."""

    item: int
    row: int
    task: int
    top: float
    best: int  # the column that attains `top`
    heights: np.ndarray  # set on the candidates
    candidates: np.ndarray
    kept: np.ndarray  # free for `keep` to fill
    spare: np.ndarray  # (2, m), free for the action


def walk(thread: int, tickets: np.ndarray, pairs: Pairs, scratch: Scratch, job: Any) -> None:
    """Call `action(pairs, row, job)` for the rows of every task that this thread draws."""
    lanes, tiles, counts = scratch.lanes[thread], scratch.tiles[thread], scratch.counts[thread]
    depth = len(counts) - 1
    counts[0] = pairs.g.shape[1] // WIDTH
    for tile in range(counts[0]):
        tiles[0, tile] = tile
    parts = -((pairs.first_row - pairs.last_row) // pairs.part_rows)
    while True:
        task = take_ticket(tickets)
        if task >= parts * len(pairs.active):
            return
        item = task // parts
        start = pairs.first_row + task % parts * pairs.part_rows
        for row in range(start, min(start + pairs.part_rows, pairs.last_row)):
            if tickets[1] or not pairs.active[item]:
                break
            if DIMENSION > 0 and (row == start or row % (1 << LEAF_BITS) == 0):
                for level in range(depth):
                    span = 1 << (LEAF_BITS + BRANCH_BITS * (depth - 1 - level))
                    if row == start or row & (span - 1) == 0:
                        _enclose(pairs.x[item], row, (row | (span - 1)) + 1, scratch.box[thread])
                        outer = tiles[level][: counts[level]]
                        counts[level + 1] = _narrow(
                            pairs, item, scratch.box[thread], outer, tiles[level + 1], lanes[0]
                        )
            candidates = tiles[depth][: counts[depth]]
            top, best = _measure(
                pairs, item, pairs.x[item], row - (0 if DIMENSION else pairs.first_row), candidates, lanes[0]
            )
            action(
                pairs, Row(item, row, task, top, best, lanes[0], candidates, tiles[depth + 1], lanes[1:]), job
            )


def tile_costs(x: np.ndarray, row: int, y: np.ndarray, tile: int) -> Lanes:
    if DIMENSION == 0:
        return load(x[row], tile)
    terms = metric.term(x[0, np.uint64(row)] - load(y[0], tile))
    for k in range(1, DIMENSION):
        terms += metric.term(x[k, np.uint64(row)] - load(y[k], tile))
    return metric.finish(terms)


def keep(pairs: Pairs, row: Row, z: float) -> int:
    """List in `row.kept` the tiles with a pair above the floor at offset `z`. Returns their number."""
    lowest = row.top - pairs.epsilon[row.item] * (z - pairs.floor)
    count = np.uint64(0)
    for tile in row.candidates:
        row.kept[count] = tile
        count += np.uint64(bits(load(row.heights, tile) >= lowest) != 0)
    return np.int64(count)


def _measure(
    pairs: Pairs, item: int, x: np.ndarray, row: int, tiles: np.ndarray, heights: np.ndarray
) -> tuple[float, int]:
    """Fill in one row's heights on `tiles`. Returns the top and its column."""
    y, g = pairs.y[item], pairs.g[item]
    highest, places = spread(-math.inf), spread(0.0)
    for tile in tiles:
        height = load(g, tile) - tile_costs(x, row, y, tile)
        store(heights, tile, height)
        places = where(height > highest, float(tile), places)
        highest = maximum(height, highest)
    top = largest(highest)
    if top == -math.inf:
        return NO_TOP, 0
    tile = int(largest(where(highest >= top, places, 0.0)))
    return top, tile * WIDTH + lowest_bit(bits(load(heights, tile) >= top))


def _enclose(x: np.ndarray, start: int, stop: int, box: np.ndarray) -> None:
    """Put the centre of the box around some rows into box[:, 0], and its half-widths into box[:, 1]."""
    for k in range(DIMENSION):
        high, low = spread(-math.inf), spread(-math.inf)
        for tile in range(start // WIDTH, min(stop, x.shape[1]) // WIDTH):
            high, low = maximum(high, load(x[k], tile)), maximum(low, -load(x[k], tile))
        box[k, 0] = 0.5 * (largest(high) - largest(low))
        box[k, 1] = 0.5 * (largest(high) + largest(low))


def _narrow(
    pairs: Pairs, item: int, box: np.ndarray, outer: np.ndarray, inner: np.ndarray, heights: np.ndarray
) -> int:
    """Copy to `inner` the tiles that some row in the box may keep. Returns their number.

    The best column at the centre bounds every row: its exponent cannot pass the one at which it would fill
    the row alone, and no other column's height gains more on it across the box than `gain`.
    """
    y = pairs.y[item]
    top, best = _measure(pairs, item, box, 0, outer, heights)
    most_mass = exp(max(pairs.g[item, best], 0.0) * pairs.inverse_rho)
    ceiling = 0.0 if phi.has_pole else max(0.0, phi.exponent(most_mass / pairs.b[item, best]))
    # The last term covers rounding in the heights.
    lowest = (
        top - pairs.epsilon[item] * (ceiling - pairs.floor) - 1e-14 * (abs(top) + abs(pairs.g[item, best]))
    )
    radius = 0.0
    for k in range(DIMENSION):
        radius += metric.term(box[k, 1])
    count = np.uint64(0)
    for tile in outer:
        gain = spread(0.0 if QUADRATIC else 2 * metric.finish(radius))
        if QUADRATIC:
            for k in range(DIMENSION):
                gain += box[k, 1] * abs(load(y[k], tile) - y[k, best])
        inner[count] = tile
        count += np.uint64(bits(load(heights, tile) + 1.000001 * gain >= lowest) != 0)
    return np.int64(count)
