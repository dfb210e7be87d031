"""Find the columns that may matter to a group of rows, from nested boxes around it.

Boxes list *tiles*, runs of eight columns; the innermost box is the group's own, and lists single columns.
"""

import math
from typing import Any

import numpy as np

from .lanes import (
    WIDTH,
    Lanes,
    bits,
    count_bits,
    fixed,
    largest,
    load,
    lowest_bit,
    maximum,
    spread,
    store,
    store_shifted,
    total,
    where,
)

# Chosen per kernel; see `compiler.kernel`.
phi: Any = None
metric: Any = None
QUADRATIC = False
DIMENSION = 0
LINKING = False

# Each box holds 2^BRANCH_BITS of the next smaller ones, and serves offsets that are higher by a share.
BRANCH_BITS = 2
SLACK = 1.4 ** np.arange(32.0) - 1
# `Scratch.boxes` has a row for each list of tiles, and then three for the box at hand: its centre, its middle as
# seen from there, and half its size.
LENGTH, SERVED, PLACE = range(3)
CENTRE, MIDDLE, HALF = range(3)
Point = tuple[float, ...]
# Row k lists the lanes whose bits are set in k.
SET_LANES = np.array([sorted(range(WIDTH), key=lambda lane: ~k >> lane & 1) for k in range(2**WIDTH)], np.uint32)


def depth_for(groups: int) -> int:
    return max(1, math.ceil(math.log2(groups) / BRANCH_BITS))


def forget(scratch: Any, thread: int) -> None:
    """Leave only the outermost box, which lists all tiles."""
    tiles, lists = scratch.tiles[thread], scratch.boxes[thread]
    for tile in range(tiles.shape[1]):
        tiles[0, tile] = tile
    lists[0, LENGTH], lists[1, PLACE] = tiles.shape[1], -1


def narrow(pairs: Any, scratch: Any, thread: int, item: int, number: int, reach: float) -> int:
    """List in `scratch.columns` those that group `number` may keep at offsets up to `reach`; count them.

    Boxes that the last call left are used again.
    """
    tiles, columns, heights = scratch.tiles[thread], scratch.columns[thread, 0], scratch.lanes[thread, 0]
    depth, count, fresh = len(tiles), np.uint64(0), False
    lists, y = scratch.boxes[thread], pairs.y[item]
    box = lists[depth + 1 :]
    for level in range(1, depth + 1):
        shift = BRANCH_BITS * (depth - level)
        fresh = fresh or level == depth or lists[level, PLACE] != number >> shift or lists[level, SERVED] < reach
        if not fresh:
            continue
        served = reach + SLACK[depth - level] * abs(reach) if level < depth else reach
        outer, count = tiles[level - 1][: int(lists[level - 1, LENGTH])], np.uint64(0)
        _enclose(pairs.x[item][number : (number | ((1 << shift) - 1)) + 1], box)
        best, lowest = _look_from_centre(pairs, item, box, outer, heights, served)
        for axis in range(DIMENSION):
            box[CENTRE, axis] = y[axis, best]
        there, middle, half = _held(box[CENTRE]), _held(box[MIDDLE]), _held(box[HALF])
        if level < depth:
            inner = tiles[level]
            for k, tile in enumerate(outer):
                inner[count] = tile
                count += np.uint64(bits(_highest(load(heights, k), y, tile, there, middle, half) >= lowest) != 0)
        else:
            for k, tile in enumerate(outer):
                needed = np.uint64(bits(_highest(load(heights, k), y, tile, there, middle, half) >= lowest))
                store_shifted(columns, count, SET_LANES[needed], tile * WIDTH)
                count += count_bits(needed)
        lists[level, LENGTH], lists[level, SERVED], lists[level, PLACE] = count, served, number >> shift
    return int(np.int64(count))


def _held(values: np.ndarray) -> tuple[float, ...]:
    """In registers. An array would be read again after every store."""
    return fixed(values, DIMENSION)


def _enclose(x: np.ndarray, box: np.ndarray) -> None:
    """The centre is the rows' mean. Beside a far row, the middle of the box would be in empty space."""
    for k in range(DIMENSION):
        high, low, sums = spread(-math.inf), spread(-math.inf), spread(0.0)
        for group in range(len(x)):
            high, low = maximum(high, load(x[group], k)), maximum(low, -load(x[group], k))
            sums += load(x[group], k)
        mean, first, last = total(sums) / (len(x) * WIDTH), -largest(low), largest(high)
        box[CENTRE, k], box[MIDDLE, k] = mean, 0.5 * ((last - mean) + (first - mean))
        box[HALF, k] = 0.500001 * (last - first)  # with room for rounding


def _look_from_centre(
    pairs: Any, item: int, box: np.ndarray, tiles: np.ndarray, heights: np.ndarray, reach: float
) -> tuple[int, float]:
    """Fill in the centre's heights. Returns its best column, and the lowest height that it could keep."""
    y, g, centre = pairs.y[item], pairs.g[item], _held(box[CENTRE])
    highest, places, place = spread(-math.inf), spread(0.0), spread(0.0)
    for k, tile in enumerate(tiles):
        terms = metric.term(centre[0] - load(y[0], tile))
        for axis in range(1, DIMENSION):
            terms += metric.term(centre[axis] - load(y[axis], tile))
        height = load(g, tile) - metric.finish(terms)
        store(heights, k, height)
        highest, places, place = maximum(height, highest), where(height > highest, place, places), place + 1
    top = largest(highest)
    k = int(largest(where(highest >= top, places, 0.0)))
    best = np.int64(tiles[k]) * WIDTH + lowest_bit(bits(load(heights, k) >= top) | 1 << (WIDTH - 1))
    if not (phi.has_pole or LINKING) and pairs.inverse_rho == 0:  # the best column cannot more than fill a row
        reach = min(reach, largest(phi.exponent(spread(1 / pairs.b[item, best]))))
    span = pairs.epsilon[item] * max(reach - pairs.floor, 0.0) if pairs.floor > -math.inf else 0.0
    # The last term covers rounding in the heights.
    lowest = top - span - 1e-14 * (abs(top) + abs(g[best]))
    # Links need columns that are not in the plan: at least the best of each lane.
    return best, min(lowest, -largest(-highest)) if LINKING else lowest


def _highest(height: Lanes, y: np.ndarray, tile: int, best: Point, middle: Point, half: Point) -> Lanes:
    """A tile's heights at the centre, and the most that they gain on the `best` column anywhere in the box."""
    gain = spread(0.0)
    for k in range(DIMENSION):
        if QUADRATIC:
            apart = load(y[k], tile) - best[k]
            height = height + middle[k] * apart + half[k] * abs(apart)
        else:
            gain += metric.term(abs(middle[k]) + half[k])
    return height if QUADRATIC else height + 2 * metric.finish(gain)
