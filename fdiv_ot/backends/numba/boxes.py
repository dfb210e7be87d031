"""Find the columns that may matter to a group of rows, from nested boxes around it.

Boxes list *tiles*, runs of eight columns; the innermost box is the group's own, and lists single columns.
"""

import math
from typing import Any

import numpy as np

from ...core.tuning import LOW_DIMENSION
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
    minimum,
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
# `Scratch.boxes` has a row for each list of tiles, and then five for the box at hand: its centre, its middle as
# seen from there, half its size, the centre's best column, and the gradient of the cost to that.
LENGTH, SERVED, PLACE = range(3)
CENTRE, MIDDLE, HALF, BEST, RATE = range(5)
Point = tuple[float, ...]
View = tuple[Point, Point, Point, Point, float, float]  # an origin, three rows, and what `_follow_best` returns
# Column k has the signs of a box's corner k.
CORNERS = 1.0 - 2 * (np.arange(2**LOW_DIMENSION) >> np.arange(LOW_DIMENSION)[:, None] & 1)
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
    tiles, columns, profits = scratch.tiles[thread], scratch.columns[thread, 0], scratch.lanes[thread, 0]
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
        best, lowest = _look_from_centre(pairs, item, box, outer, profits, served)
        bend, most = _follow_best(box, y, best)
        origin = _held(box[BEST if QUADRATIC else CENTRE])
        view = origin, _held(box[MIDDLE]), _held(box[HALF]), _held(box[RATE]), bend, most
        if level < depth:
            inner = tiles[level]
            for k, tile in enumerate(outer):
                inner[count] = tile
                count += np.uint64(bits(_highest(load(profits, k), y, tile, view) >= lowest) != 0)
        else:
            for k, tile in enumerate(outer):
                needed = np.uint64(bits(_highest(load(profits, k), y, tile, view) >= lowest))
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
    pairs: Any, item: int, box: np.ndarray, tiles: np.ndarray, profits: np.ndarray, reach: float
) -> tuple[int, float]:
    """Fill in the centre's heights. Returns its best column, and the lowest height that it could keep.

    A distance bends sharply near its column. So there the best is judged by about its height at the box's edge.
    """
    y, g, centre, radius = pairs.y[item], pairs.g[item], _held(box[CENTRE]), _radius(box)
    highest, places, place = spread(-math.inf), spread(0.0), spread(0.0)
    for k, tile in enumerate(tiles):
        cost = _costs(centre, y, tile)
        profit = load(g, tile) - cost
        store(profits, k, profit)
        merit = profit if QUADRATIC else profit - radius * radius / (2 * cost + radius + 1e-300)
        highest, places, place = maximum(merit, highest), where(merit > highest, place, places), place + 1
    lane = lowest_bit(bits(highest >= largest(highest)) | 1 << (WIDTH - 1))
    store(box[RATE], 0, places)
    k = int(box[RATE, lane])
    best, best_profit = np.int64(tiles[k]) * WIDTH + lane, profits[k * WIDTH + lane]
    if not (phi.has_pole or LINKING) and pairs.inverse_rho == 0:  # the best column cannot more than fill a row
        reach = min(reach, largest(phi.exponent(spread(1 / pairs.b[item, best]))))
    span = pairs.epsilon[item] * max(reach - pairs.min_exponent, 0.0) if pairs.min_exponent > -math.inf else 0.0
    # The last term covers rounding in the heights.
    lowest = best_profit - span - 1e-14 * (abs(best_profit) + abs(g[best]))
    # Links need columns that are not in the plan: at least the best of each lane.
    return best, min(lowest, -largest(-highest)) if LINKING else lowest


def _radius(box: np.ndarray) -> float:
    """The most that it costs to go from the centre to anywhere in the box."""
    terms = 0.0
    for k in range(DIMENSION):
        terms += metric.term(abs(box[MIDDLE, k]) + box[HALF, k])
    return metric.finish(terms)


def _costs(point: Point, y: np.ndarray, tile: int) -> Lanes:
    terms = metric.term(point[0] - load(y[0], tile))
    for axis in range(1, DIMENSION):
        terms += metric.term(point[axis] - load(y[axis], tile))
    return metric.finish(terms)


def _follow_best(box: np.ndarray, y: np.ndarray, best: int) -> tuple[float, float]:
    """Fill in BEST and RATE. Returns how far the best column's cost rises above its tangent, and a cap on gains.

    The first is greatest in a corner, since costs are convex. The second is from the triangle inequality.
    """
    terms = bend = spread(0.0)
    for k in range(DIMENSION):
        box[BEST, k] = y[k, best]
        terms += metric.term(box[CENTRE, k] - y[k, best])
    cost = metric.finish(terms)
    for k in range(DIMENSION):
        box[RATE, k] = largest(metric.gradient(spread(box[CENTRE, k] - y[k, best]), cost))
    for corners in range(0 if QUADRATIC else 2**DIMENSION // WIDTH):
        terms, tangent = spread(0.0), cost
        for k in range(DIMENSION):
            move = box[MIDDLE, k] + box[HALF, k] * load(CORNERS[k], corners)
            terms += metric.term(box[CENTRE, k] - y[k, best] + move)
            tangent += box[RATE, k] * move
        bend = maximum(bend, metric.finish(terms) - tangent)
    return largest(bend), 2 * _radius(box)


def _highest(profit: Lanes, y: np.ndarray, tile: int, view: View) -> Lanes:
    """A tile's heights at the centre, and the most that they gain on its best column anywhere in the box.

    Their own costs lie above their tangents. Quadratic costs all bend alike, so for those the tangents are exact,
    and differ by the way from the best column.
    """
    origin, middle, half, rate, bend, most = view
    if QUADRATIC:
        for k in range(DIMENSION):
            apart = load(y[k], tile) - origin[k]
            profit = profit + middle[k] * apart + half[k] * abs(apart)
        return profit
    inverse, gain = 1 / (_costs(origin, y, tile) + 1e-300), spread(bend)
    for k in range(DIMENSION):
        apart = rate[k] - metric.gradient((origin[k] - load(y[k], tile)) * inverse, spread(1.0))
        gain = gain + middle[k] * apart + half[k] * abs(apart)
    return profit + minimum(gain, most)
