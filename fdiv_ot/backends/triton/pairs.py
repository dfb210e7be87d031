"""The profits g_j - C_ij, exponents and densities of a tile's pairs, one chunk of its candidates at a time.

In float64 a cost is computed from the difference of its points. In float32 it comes from an inner product, in the
*frame* of the tile's list: a row c and a column r nearby, or the origin. For a quadratic cost,

    g_j - C_ij = (g_j - C_cj) - (g_r - C_cr) + <x_i - x_c, y_j - y_r> + a constant of row i.

The first two terms are the column's *base profit*, which is formed once in float64. Both it and the product are small,
so float32 resolves them at any number of points. A row's exponents do not depend on its constant.

Comments speak of a tile of rows. For links, a tile of columns is treated in the same way, with the sides swapped.
"""

from typing import NamedTuple

import triton.language as tl

from ...core.root_finding import NO_PROFIT
from ...formulas import Several, Values, maximum, where
from .compiler import compile_time
from .item import (
    Item,
    Nodes,
    add_to_scalar,
    coordinates,
    load_numbers,
    nodes_below,
    parameter,
    part_bounds,
    read,
    scalar,
    write,
)
from .layout import (
    COLUMN_STRIDE,
    EPSILON,
    FLOAT32_PAIRS,
    FLOAT64_PAIRS,
    FRAME_BEST_PROFIT,
    HALF_SQUARE,
    HEADER_SIZE,
    INFINITY,
    IS_TOO_SHORT,
    MASKED_POTENTIAL,
    MIN_EXPONENT,
    ROW_STRIDE,
    WEIGHT,
    Z,
)
from .tuning import DOT_AXES
from .variant import BOX_AXES, CHUNK, HAS_FLOAT32, IS_MATRIX, IS_QUADRATIC, TILE, metric, phi

# ---- Tiles and their lists


class Candidates(NamedTuple):
    """A tile's list."""

    start: Values  # where it begins in `Item.candidates`
    count: Values
    centre: Values  # the node c of its frame, or -1 for the origin
    reference: Values  # the node r of its frame, or -1 for the origin


class Tile(NamedTuple):
    """A tile's nodes and its list, with the coordinates that all its chunks need if the cost has box bounds."""

    own: Nodes  # (TILE, 1)
    candidates: Candidates
    points: Several  # (TILE, 1) for each axis; in float32, x_i - x_c
    origin: Several  # in float32, y_r for each axis


def whole_side(item: Item, number: Values) -> Candidates:
    """Return the list of all nodes on the other side of a tile. The tiles of the columns follow those of the rows."""
    is_row, origin = number < item.row_tiles, tl.full((), -1, tl.int32)
    return Candidates(tl.where(is_row, item.n, 0), tl.where(is_row, item.m, item.n), centre=origin, reference=origin)


def stored_list(item: Item, slot: Values) -> Candidates:
    return Candidates(*load_numbers(item.list_headers + slot * HEADER_SIZE, IS_TOO_SHORT))


def store_list(item: Item, slot: Values, candidates: Candidates) -> None:
    """Record in `slot` where a tile's candidates are, for `stored_list` to find."""
    tl.debug_barrier()
    for k in tl.static_range(IS_TOO_SHORT):
        tl.store(item.list_headers + slot * HEADER_SIZE + k, candidates[k])


def tile_of(item: Item, number: Values, candidates: Candidates, dtype: Values) -> Tile:
    first, end = part_bounds(item, number, TILE)
    own = nodes_below(first + tl.arange(0, TILE)[:, None], end)
    if BOX_AXES == 0:
        tile = Tile(own, candidates, points=(first,), origin=(first,))  # Triton has no empty tuple to leave these out
    elif dtype == tl.float64:
        tile = Tile(own, candidates, points=coordinates(item.points, own.index), origin=(first,))
    else:
        points = differences(coordinates(item.points32, own.index), _frame_point(item, candidates.centre))
        tile = Tile(own, candidates, points=points, origin=_frame_point(item, candidates.reference))
    return tile


def _frame_point(item: Item, node: Values) -> Several:
    point: Several = (tl.load(item.points32 + node * BOX_AXES, node >= 0, 0.0),)
    for axis in tl.static_range(1, BOX_AXES):
        point += (tl.load(item.points32 + node * BOX_AXES + axis, node >= 0, 0.0),)
    return point


def slot_start(item: Item, slot: Values) -> Values:
    """Return where the room of `slot` begins in `Item.candidates`."""
    return item.n + item.m + slot * item.list_capacity


def prepare_candidates(item: Item, nodes: Nodes, potential: Values) -> None:
    """Enter a block of nodes at this potential in the list of their whole side, whose frame is the origin."""
    masked = where(read(item, WEIGHT, nodes) > 0, potential, -INFINITY)
    write(item, MASKED_POTENTIAL, nodes, masked)
    tl.store(item.candidates + nodes.index, nodes.index, nodes.mask)
    if HAS_FLOAT32:
        base_profit = masked - read(item, HALF_SQUARE, nodes) if IS_QUADRATIC else masked
        tl.store(item.base_profits + nodes.index, base_profit, nodes.mask)


def count_visits(item: Item, tile: Tile, sweeps: Values, dtype: Values) -> None:
    """Count so many sweeps over the tile's pairs, rounded up to whole squares of TILE × TILE."""
    visits = ((tile.candidates.count + TILE - 1) // TILE).to(tl.float64) * (TILE * TILE) * sweeps
    add_to_scalar(item, FLOAT32_PAIRS if dtype == tl.float32 else FLOAT64_PAIRS, visits)


# ---- Costs and profits


class PairChunk(NamedTuple):
    """The pairs between a tile and one chunk of its candidates."""

    others: Nodes  # (1, chunk): the candidates
    weight: Values  # (1, chunk): their weights
    profit: Values  # (TILE, chunk); -inf past the end of the list, and in float32 up to a constant in each row
    cost: Values  # (TILE, chunk); in float32 up to the opposite constant


@compile_time
def chunk_size(dtype: Values) -> int:
    """Return the number of candidates in a chunk. Numbers in float64 take twice the registers."""
    return CHUNK if dtype == tl.float32 else CHUNK // 2


def load_chunk(item: Item, tile: Tile, first: Values, dtype: Values) -> PairChunk:
    """Return the pairs of the chunk that begins at the tile's candidate number `first`, computed in `dtype`."""
    start = tile.candidates.start
    places = nodes_below(start + first + tl.arange(0, chunk_size(dtype))[None, :], start + tile.candidates.count)
    others = Nodes(tl.load(item.candidates + places.index), places.mask)
    potential = read(item, MASKED_POTENTIAL, others).to(dtype)
    if dtype == tl.float64:
        if BOX_AXES > 0:
            cost = cost_of(differences(tile.points, coordinates(item.points, others.index)))
        else:
            cost = float64_costs(item, tile.own.index, others.index)
        profit = tl.where(others.mask, potential, -INFINITY) - cost
    else:
        base = tl.load(item.base_profits + places.index)
        profit = _float32_profits(item, tile, others, tl.where(others.mask, base, -INFINITY))
        cost = potential - profit
    return PairChunk(others=others, weight=read(item, WEIGHT, others).to(dtype), profit=profit, cost=cost)


def differences(one: Several, other: Several) -> Several:
    values: Several = (one[0] - other[0],)
    for axis in tl.static_range(1, BOX_AXES):
        values += (one[axis] - other[axis],)
    return values


def cost_of(moves: Several) -> Values:
    """Return the cost of a move, given its length along each axis."""
    terms = metric.term(moves[0])
    for axis in tl.static_range(1, BOX_AXES):
        terms += metric.term(moves[axis])
    return metric.finish(terms)


def float64_costs(item: Item, one: Values, other: Values) -> Values:
    """Return the costs between two arrays of node numbers, which are of different sides and broadcast together."""
    if IS_MATRIX:
        row, column = tl.minimum(one, other), tl.maximum(one, other) - item.n
        row_start = item.points + row * parameter(item, ROW_STRIDE).to(tl.int64)
        cost = tl.load(row_start + column * parameter(item, COLUMN_STRIDE).to(tl.int64))
    elif BOX_AXES > 0:
        cost = cost_of(differences(coordinates(item.points, one), coordinates(item.points, other)))
    else:
        here, there = item.points + one.to(tl.int64) * item.d, item.points + other.to(tl.int64) * item.d
        terms = metric.term(tl.load(here) - tl.load(there))
        for axis in range(1, item.d):
            terms += metric.term(tl.load(here + axis) - tl.load(there + axis))
        cost = metric.finish(terms)
    return cost


def _float32_profits(item: Item, tile: Tile, others: Nodes, base: Values) -> Values:
    """Return the profits (TILE, CHUNK), given the candidates' base profits.

    A quadratic cost adds <x_i - x_c, y_j - y_r> to those. Another function of the distance is subtracted whole.
    """
    if BOX_AXES > 0:
        profit, y = base, differences(coordinates(item.points32, others.index), tile.origin)
        for axis in tl.static_range(BOX_AXES):
            profit = tl.fma(tile.points[axis], y[axis], profit)
    else:
        here = item.points32 + tile.own.index.to(tl.int64) * item.d
        there = item.points32 + others.index.to(tl.int64) * item.d
        products = tl.zeros((TILE, CHUNK), tl.float32)
        for first in range(0, item.d, DOT_AXES):
            axes = first + tl.arange(0, DOT_AXES)
            x = tl.load(here + axes[None, :], axes[None, :] < item.d, 0.0)
            columns = tl.load(there + axes[:, None], axes[:, None] < item.d, 0.0)
            products += tl.dot(x, columns, input_precision="ieee")
        if IS_QUADRATIC:
            profit = base + products
        else:
            halves = read(item, HALF_SQUARE, tile.own).to(tl.float32) + read(item, HALF_SQUARE, others).to(tl.float32)
            profit = base - metric.finish(2 * maximum(halves - products, 0.0))
    return profit


def best_profits(item: Item, tile: Tile, dtype: Values) -> tuple[Values, Values, Nodes]:
    """Return each row's best profit in the list's frame and `dtype`, its true value in float64, and its column.

    Each is (TILE, 1). A row whose every pair is forbidden gets NO_PROFIT.
    """
    highest = tl.full((TILE, chunk_size(dtype)), -INFINITY, dtype)
    argmax = tl.zeros((TILE, chunk_size(dtype)), tl.int32) + tl.where(tile.own.index < item.n, item.n, 0)
    for first in range(0, tile.candidates.count, chunk_size(dtype)):
        pairs = load_chunk(item, tile, first, dtype)
        is_better = pairs.profit > highest
        highest, argmax = tl.where(is_better, pairs.profit, highest), tl.where(is_better, pairs.others.index, argmax)
    frame_best = tl.max(highest, 1, keep_dims=True)
    index = tl.min(tl.where(highest == frame_best, argmax, item.n + item.m - 1), 1, keep_dims=True)
    best = Nodes(index, tile.own.mask)
    if dtype == tl.float64:
        best_profit = frame_best
    else:
        best_profit = read(item, MASKED_POTENTIAL, best) - float64_costs(item, tile.own.index, best.index)
    has_pair = frame_best > -INFINITY
    return tl.where(has_pair, frame_best, NO_PROFIT), where(has_pair, best_profit, NO_PROFIT), best


# ---- Exponents and densities


class ExponentMap(NamedTuple):
    """The terms of t_ij = (profit_ij - frame_best_i) / ε + z_i for a tile, in the dtype of its profits."""

    frame_best: Values  # (TILE, 1)
    z: Values  # (TILE, 1)
    inverse_epsilon: Values
    min_exponent: Values  # as in `Problem`


def exponent_map(item: Item, frame_best: Values, z: Values, dtype: Values) -> ExponentMap:
    return ExponentMap(
        frame_best=frame_best.to(dtype),
        z=z.to(dtype),
        inverse_epsilon=(1 / scalar(item, EPSILON)).to(dtype),
        min_exponent=parameter(item, MIN_EXPONENT).to(dtype),
    )


def stored_exponent_map(item: Item, tile: Tile, dtype: Values) -> ExponentMap:
    """Return the map that the last transform found. Rows that are masked out get no pair."""
    frame_best = read(item, FRAME_BEST_PROFIT, tile.own)
    return exponent_map(item, frame_best, tl.where(tile.own.mask, read(item, Z, tile.own), -INFINITY), dtype)


def densities(pairs: PairChunk, exponents: ExponentMap) -> tuple[Values, Values, Values]:
    """Return t, p = φ*'(t) and w = φ*''(t), each (TILE, chunk). p and w are 0 for pairs that are not in the plan."""
    below_best = pairs.profit - exponents.frame_best
    if phi.has_pole:  # A best profit that was found in other arithmetic may be a little low, and lead past the pole.
        below_best = tl.where(below_best > 0, 0.0, below_best)
    t = tl.fma(below_best, exponents.inverse_epsilon, exponents.z)
    p = phi.density(t)
    in_plan = t > exponents.min_exponent
    return t, tl.where(in_plan, p, 0.0), tl.where(in_plan, phi.slope(t, p), 0.0)


def sum_by_row(values: Values) -> Values:
    return tl.sum(values, 1, keep_dims=True)


def sum_by_column(values: Values) -> Values:
    return tl.sum(values, 0, keep_dims=True)
