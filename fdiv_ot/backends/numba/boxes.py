"""Find the columns that may matter to a group of rows, from nested boxes around it.

Boxes list *tiles*, runs of eight columns; the innermost box is the group's own, and lists single columns.
"""

import math
from typing import Any

import numpy as np

from .lanes import WIDTH, bits, count_bits, largest, load, lowest_bit, maximum, spread, store, total, where

# Chosen per kernel; see `compiler.kernel`.
phi: Any = None
metric: Any = None
QUADRATIC = False
DIMENSION = 0
LINKING = False

# Each box holds 2^BRANCH_BITS of the next smaller ones, and serves offsets up to SLACK times as high.
BRANCH_BITS = 2
SLACK = 1.4
# Row k lists the lanes whose bits are set in k.
SET_LANES = np.array([sorted(range(WIDTH), key=lambda lane: ~k >> lane & 1) for k in range(2**WIDTH)], np.uint32)


def depth_for(groups: int) -> int:
    return max(1, math.ceil(math.log2(groups) / BRANCH_BITS))


def narrow(pairs: Any, scratch: Any, thread: int, item: int, number: int, fresh: bool, reach: float) -> int:
    """List in `scratch.columns` those that group `number` may keep at offsets up to `reach`; count them.

    Boxes that the last call left are used again, unless `fresh`.
    """
    tiles, columns, heights = scratch.tiles[thread], scratch.columns[thread], scratch.lanes[thread, 0]
    depth, count = len(tiles), np.uint64(0)
    # Per list of tiles, its length and reach; per axis, the centre of the box at hand and its ends from there.
    lists, box = scratch.boxes[thread][:depth], scratch.boxes[thread][depth:]
    if fresh:
        lists[0, 0] = tiles.shape[1]
        for tile in range(tiles.shape[1]):
            tiles[0, tile] = tile
    for level in range(1, depth + 1):
        span = 1 << (BRANCH_BITS * (depth - level))
        fresh = fresh or number & (span - 1) == 0 or lists[level, 1] < reach
        if not fresh:
            continue
        served = reach + (SLACK ** (depth - level) - 1) * abs(reach) if level < depth else reach
        outer, count = tiles[level - 1][: int(lists[level - 1, 0])], np.uint64(0)
        _enclose(pairs.x[item][number : (number | (span - 1)) + 1], box)
        best, lowest = _look_from_centre(pairs, item, box, outer, heights, served)
        for k, tile in enumerate(outer):
            needed = bits(load(heights, k) + _gain(pairs.y[item], box, tile, best) >= lowest)
            if level < depth:
                tiles[level][count] = tile
                count += np.uint64(needed != 0)
            else:
                store(columns[count:], 0, load(SET_LANES[np.uint64(needed)], 0) + tile * WIDTH)
                count += np.uint64(count_bits(needed))
        if level < depth:
            lists[level, 0], lists[level, 1] = count, served
    return int(np.int64(count))


def _enclose(x: np.ndarray, box: np.ndarray) -> None:
    """The centre is the rows' mean. Beside a far row, the middle of the box would be in empty space."""
    for k in range(DIMENSION):
        high, low, sums = spread(-math.inf), spread(-math.inf), spread(0.0)
        for group in range(len(x)):
            high, low = maximum(high, load(x[group], k)), maximum(low, -load(x[group], k))
            sums += load(x[group], k)
        mean = total(sums) / (len(x) * WIDTH)
        box[k, 0], box[k, 1], box[k, 2] = mean, -largest(low) - mean, largest(high) - mean


def _look_from_centre(
    pairs: Any, item: int, box: np.ndarray, tiles: np.ndarray, heights: np.ndarray, reach: float
) -> tuple[int, float]:
    """Fill in the centre's heights. Returns its best column, and the lowest height that it could keep."""
    y, g = pairs.y[item], pairs.g[item]
    highest, places = spread(-math.inf), spread(0.0)
    for k, tile in enumerate(tiles):
        terms = metric.term(box[0, 0] - load(y[0], tile))
        for axis in range(1, DIMENSION):
            terms += metric.term(box[axis, 0] - load(y[axis], tile))
        height = load(g, tile) - metric.finish(terms)
        store(heights, k, height)
        highest, places = maximum(height, highest), where(height > highest, float(k), places)
    top = largest(highest)
    k = int(largest(where(highest >= top, places, 0.0)))
    best = np.int64(tiles[k]) * WIDTH + lowest_bit(bits(load(heights, k) >= top) | 1 << (WIDTH - 1))
    if not (phi.has_pole or LINKING) and pairs.inverse_rho == 0:  # the best column cannot more than fill a row
        reach = min(reach, largest(phi.exponent(spread(1 / pairs.b[item, best]))))
    # The last term covers rounding in the heights.
    lowest = top - pairs.epsilon[item] * max(reach - pairs.floor, 0.0) - 1e-14 * (abs(top) + abs(g[best]))
    # Links need columns that are not in the plan: at least the best of each lane.
    return best, min(lowest, -largest(-highest)) if LINKING else lowest


def _gain(y: np.ndarray, box: np.ndarray, tile: int, best: int) -> Any:
    """The most that a tile's heights gain on column `best` between the centre and any point of the box."""
    gain = spread(0.0)
    for k in range(DIMENSION):
        if QUADRATIC:
            apart = load(y[k], tile) - y[k, best]
            gain += maximum(box[k, 1] * apart, box[k, 2] * apart)
        else:
            gain += metric.term(max(-box[k, 1], box[k, 2]))
    return 1.000001 * (gain if QUADRATIC else 2 * metric.finish(gain))
