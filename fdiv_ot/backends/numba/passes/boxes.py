"""Prune the columns for a group of rows, by a tree of nested bounding boxes around it.

For points in k-d order, every aligned run of groups fills a small box. Let k be the best column at its centre c, and
let gain_j bound how much column j can gain on k anywhere in the box. Then j is in the plan of none of its rows if

    profit_j(c) + gain_j < profit_k(c) - ε (z_bound - min_exponent),

where `z_bound` is at least the rows' z. Each box applies this test to what the box around it has kept. Outer boxes keep
whole *tiles* of eight columns. The innermost box is the group's own, and keeps single columns.
"""

import math
from typing import Any

import numpy as np

from ....core.tuning import LOW_DIMENSION
from ..runtime.lanes import (
    WIDTH,
    Lanes,
    bitmask,
    broadcast,
    count_bits,
    lane_max,
    lane_sum,
    load,
    lowest_bit,
    maximum,
    minimum,
    store,
    store_shifted,
    to_tuple,
    where,
)
from ..tuning import BOX_Z_GROWTH, BRANCH_BITS

# These are chosen per kernel; see `compiler.kernel`.
phi: Any = None
metric: Any = None
QUADRATIC = False
DIMENSION = 0
LINKING = False

# A box that is k steps out from the innermost is pruned for z_bound + Z_SLACK[k] · |z_bound|.
Z_SLACK = BOX_Z_GROWTH ** np.arange(32.0) - 1
# `Scratch.boxes` begins with a header for each depth: the number of tiles that its box has kept, the bound on z that
# they are good for, and which box of that depth it is.
LENGTH, Z_BOUND, BOX_NUMBER = range(3)
# Five rows on the present box follow: its centre, the offset from there to its midpoint, half its size, the point of
# the centre's best column, and the gradient of the cost to that point.
CENTRE, MIDPOINT, HALF_SIZE, BEST_POINT, GRADIENT = range(5)
Point = tuple[float, ...]
# This is a box in registers: an origin, the rows MIDPOINT, HALF_SIZE and GRADIENT, and what `_linearise_best` returns.
BoxView = tuple[Point, Point, Point, Point, float, float]
# Column k has the signs of a box's corner k.
CORNERS = 1.0 - 2 * (np.arange(2**LOW_DIMENSION) >> np.arange(LOW_DIMENSION)[:, None] & 1)
# Row k lists the lanes whose bits are set in k.
SET_LANES = np.array([sorted(range(WIDTH), key=lambda lane: ~k >> lane & 1) for k in range(2**WIDTH)], np.uint32)


def tree_depth(groups: int) -> int:
    """Return the depth of the innermost boxes, where the box around all groups has the depth 0."""
    return max(1, math.ceil(math.log2(groups) / BRANCH_BITS))


def reset_boxes(scratch: Any, thread: int) -> None:
    """Discard all of a thread's boxes but the outermost, which keeps every tile."""
    tiles, headers = scratch.tiles[thread], scratch.boxes[thread]
    for tile in range(tiles.shape[1]):
        tiles[0, tile] = tile
    headers[0, LENGTH], headers[1, BOX_NUMBER] = tiles.shape[1], -1


def prune_columns(inputs: Any, scratch: Any, thread: int, item: int, number: int, z_bound: float) -> int:
    """List the columns that group `number` may need at any z up to `z_bound`, and return how many there are.

    They are written to `scratch.columns`. The outer boxes of the previous call are used again where they still apply.
    """
    tiles, columns, profits = scratch.tiles[thread], scratch.columns[thread, 0], scratch.lanes[thread, 0]
    innermost, count, outdated = len(tiles), np.uint64(0), False
    headers, y = scratch.boxes[thread], inputs.y[item]
    box = headers[innermost + 1 :]
    for depth in range(1, innermost + 1):
        shift = BRANCH_BITS * (innermost - depth)
        outdated = (
            outdated
            or depth == innermost
            or headers[depth, BOX_NUMBER] != number >> shift
            or headers[depth, Z_BOUND] < z_bound
        )
        if not outdated:
            continue
        box_bound = z_bound + Z_SLACK[innermost - depth] * abs(z_bound) if depth < innermost else z_bound
        outer, count = tiles[depth - 1][: int(headers[depth - 1, LENGTH])], np.uint64(0)
        _enclose(inputs.x[item][number : (number | ((1 << shift) - 1)) + 1], box)
        best_column, min_profit = _profits_at_centre(inputs, item, box, outer, profits, box_bound)
        tangent_gap, max_gain = _linearise_best(box, y, best_column)
        origin = _in_registers(box[BEST_POINT if QUADRATIC else CENTRE])
        view = (
            origin,
            _in_registers(box[MIDPOINT]),
            _in_registers(box[HALF_SIZE]),
            _in_registers(box[GRADIENT]),
            tangent_gap,
            max_gain,
        )
        if depth < innermost:
            inner = tiles[depth]
            for k, tile in enumerate(outer):
                inner[count] = tile
                count += np.uint64(bitmask(_profit_bounds(load(profits, k), y, tile, view) >= min_profit) != 0)
        else:
            for k, tile in enumerate(outer):
                needed = np.uint64(bitmask(_profit_bounds(load(profits, k), y, tile, view) >= min_profit))
                store_shifted(columns, count, SET_LANES[needed], tile * WIDTH)
                count += count_bits(needed)
        headers[depth, LENGTH], headers[depth, Z_BOUND], headers[depth, BOX_NUMBER] = count, box_bound, number >> shift
    return int(np.int64(count))


def _in_registers(values: np.ndarray) -> tuple[float, ...]:
    """Return a point as a tuple, which stays in registers. An array would be read again after every store."""
    return to_tuple(values, DIMENSION)


def _enclose(x: np.ndarray, box: np.ndarray) -> None:
    """Fill in the CENTRE, MIDPOINT and HALF_SIZE of the box around the panels x.

    The centre is the rows' mean, because beside a far row the midpoint would lie in empty space.
    """
    for k in range(DIMENSION):
        high, low, sums = broadcast(-math.inf), broadcast(-math.inf), broadcast(0.0)
        for group in range(len(x)):
            high, low = maximum(high, load(x[group], k)), maximum(low, -load(x[group], k))
            sums += load(x[group], k)
        mean, first, last = lane_sum(sums) / (len(x) * WIDTH), -lane_max(low), lane_max(high)
        box[CENTRE, k], box[MIDPOINT, k] = mean, 0.5 * ((last - mean) + (first - mean))
        box[HALF_SIZE, k] = 0.500001 * (last - first)  # with room for rounding


def _profits_at_centre(
    inputs: Any, item: int, box: np.ndarray, tiles: np.ndarray, profits: np.ndarray, z_bound: float
) -> tuple[int, float]:
    """Store the centre's profits for the `tiles`. Return its best column, and the least profit that passes the test.

    A distance bends sharply near its column. So unless the cost is quadratic, the best column is chosen by about its
    profit at the edge of the box.
    """
    y, g, centre, radius = inputs.y[item], inputs.g[item], _in_registers(box[CENTRE]), _radius(box)
    highest, places, place = broadcast(-math.inf), broadcast(0.0), broadcast(0.0)
    for k, tile in enumerate(tiles):
        cost = _costs(centre, y, tile)
        profit = load(g, tile) - cost
        store(profits, k, profit)
        merit = profit if QUADRATIC else profit - radius * radius / (2 * cost + radius + 1e-300)
        highest, places, place = maximum(merit, highest), where(merit > highest, place, places), place + 1
    lane = lowest_bit(bitmask(highest >= lane_max(highest)) | 1 << (WIDTH - 1))
    store(box[GRADIENT], 0, places)  # only to read one lane; the row is filled in later
    k = int(box[GRADIENT, lane])
    best_column, best_profit = np.int64(tiles[k]) * WIDTH + lane, profits[k * WIDTH + lane]
    if not (phi.has_pole or LINKING) and inputs.inverse_rho == 0:  # the best column cannot more than fill a row
        z_bound = min(z_bound, lane_max(phi.exponent(broadcast(1 / inputs.b[item, best_column]))))
    span = inputs.epsilon[item] * max(z_bound - inputs.min_exponent, 0.0) if inputs.min_exponent > -math.inf else 0.0
    # The last term covers rounding in the profits.
    min_profit = best_profit - span - 1e-14 * (abs(best_profit) + abs(g[best_column]))
    # Links need columns that are not in the plan, so at least the best of each lane is kept.
    return best_column, min(min_profit, -lane_max(-highest)) if LINKING else min_profit


def _radius(box: np.ndarray) -> float:
    """Return the most that it costs to go from the centre to anywhere in the box."""
    terms = 0.0
    for k in range(DIMENSION):
        terms += metric.term(abs(box[MIDPOINT, k]) + box[HALF_SIZE, k])
    return metric.finish(terms)


def _costs(point: Point, y: np.ndarray, tile: int) -> Lanes:
    """Return the costs from one point to the eight columns of a tile."""
    terms = metric.term(point[0] - load(y[0], tile))
    for axis in range(1, DIMENSION):
        terms += metric.term(point[axis] - load(y[axis], tile))
    return metric.finish(terms)


def _linearise_best(box: np.ndarray, y: np.ndarray, best_column: int) -> tuple[float, float]:
    """Fill in BEST_POINT and GRADIENT. Return how far that column's cost rises above its tangent, and a cap on gains.

    The first is greatest in a corner of the box, since costs are convex. The second is from the triangle inequality.
    """
    terms = tangent_gap = broadcast(0.0)
    for k in range(DIMENSION):
        box[BEST_POINT, k] = y[k, best_column]
        terms += metric.term(box[CENTRE, k] - y[k, best_column])
    cost = metric.finish(terms)
    for k in range(DIMENSION):
        box[GRADIENT, k] = lane_max(metric.gradient(broadcast(box[CENTRE, k] - y[k, best_column]), cost))
    for corners in range(0 if QUADRATIC else 2**DIMENSION // WIDTH):
        terms, tangent = broadcast(0.0), cost
        for k in range(DIMENSION):
            move = box[MIDPOINT, k] + box[HALF_SIZE, k] * load(CORNERS[k], corners)
            terms += metric.term(box[CENTRE, k] - y[k, best_column] + move)
            tangent += box[GRADIENT, k] * move
        tangent_gap = maximum(tangent_gap, metric.finish(terms) - tangent)
    return lane_max(tangent_gap), 2 * _radius(box)


def _profit_bounds(profit: Lanes, y: np.ndarray, tile: int, view: BoxView) -> Lanes:
    """Return profit_j(c) + gain_j for the eight columns of a tile, given their `profit` at the centre.

    Their own costs lie above their tangents, so the gain is at most the `tangent_gap` plus the difference of the
    tangents. Quadratic costs all have the same curvature, so for them it is exactly <x - c, y_j - y_k>.
    """
    origin, midpoint, half_size, gradient, tangent_gap, max_gain = view
    if QUADRATIC:
        for k in range(DIMENSION):
            difference = load(y[k], tile) - origin[k]
            profit = profit + midpoint[k] * difference + half_size[k] * abs(difference)
        return profit
    inverse, gain = 1 / (_costs(origin, y, tile) + 1e-300), broadcast(tangent_gap)
    for k in range(DIMENSION):
        difference = gradient[k] - metric.gradient((origin[k] - load(y[k], tile)) * inverse, broadcast(1.0))
        gain = gain + midpoint[k] * difference + half_size[k] * abs(difference)
    return profit + minimum(gain, max_gain)
