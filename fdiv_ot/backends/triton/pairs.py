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
from ...formulas import Values, maximum, where
from .compiler import compile_time
from .item import Item, Nodes, add_to_scalar, nodes_below, parameter, part_bounds, read, scalar, write
from .layout import (
    CENTRE,
    COLUMN_STRIDE,
    COUNT,
    EPSILON,
    FLOAT32_PAIRS,
    FLOAT64_PAIRS,
    FRAME_BEST_PROFIT,
    HALF_SQUARE,
    HEADER_SIZE,
    INFINITY,
    MASKED_POTENTIAL,
    MIN_EXPONENT,
    REFERENCE,
    ROW_STRIDE,
    START,
    WEIGHT,
    Z,
)
from .tuning import CHUNK, DOT_AXES, TILE
from .variant import BOX_AXES, HAS_FLOAT32, IS_MATRIX, IS_QUADRATIC, metric, phi

# ---- Tiles and their lists


class Tile(NamedTuple):
    """A tile's nodes, and its list of candidates."""

    own: Nodes  # (TILE, 1)
    start: Values  # where the list begins in `Item.candidates`
    count: Values  # its length
    centre: Values  # the node c of its frame, or -1 for the origin
    reference: Values  # the node r of its frame, or -1 for the origin


def _own_nodes(item: Item, number: Values) -> Nodes:
    first, end = part_bounds(item, number, TILE)
    return nodes_below(first + tl.arange(0, TILE)[:, None], end)


def unpruned_tile(item: Item, number: Values) -> Tile:
    """Return a tile with the whole other side as its candidates. The tiles of the columns follow those of the rows."""
    is_row, origin = number < item.row_tiles, tl.full((), -1, tl.int32)
    return Tile(
        own=_own_nodes(item, number),
        start=tl.where(is_row, item.n, 0),
        count=tl.where(is_row, item.m, item.n),
        centre=origin,
        reference=origin,
    )


def listed_tile(item: Item, number: Values, slot: Values) -> Tile:
    """Return a tile with the candidates that were last stored in `slot`."""
    header = item.list_headers + slot * HEADER_SIZE
    centre, reference = tl.load(header + CENTRE), tl.load(header + REFERENCE)
    own = _own_nodes(item, number)
    return Tile(own, start=tl.load(header + START), count=tl.load(header + COUNT), centre=centre, reference=reference)


def store_header(item: Item, slot: Values, tile: Tile) -> None:
    """Record in `slot` where the tile's candidates are, for `listed_tile` to find."""
    tl.debug_barrier()
    header = item.list_headers + slot * HEADER_SIZE
    tl.store(header + START, tile.start)
    tl.store(header + COUNT, tile.count)
    tl.store(header + CENTRE, tile.centre)
    tl.store(header + REFERENCE, tile.reference)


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
    visits = ((tile.count + TILE - 1) // TILE).to(tl.float64) * (TILE * TILE) * sweeps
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
    places = nodes_below(tile.start + first + tl.arange(0, chunk_size(dtype))[None, :], tile.start + tile.count)
    others = Nodes(tl.load(item.candidates + places.index), places.mask)
    potential = read(item, MASKED_POTENTIAL, others).to(dtype)
    if dtype == tl.float64:
        cost = float64_costs(item, tile.own.index, others.index)
        profit = potential - cost
    else:
        profit = tl.load(item.base_profits + places.index) - _float32_costs(item, tile, others)
        cost = potential - profit
    weight = read(item, WEIGHT, others).to(dtype)
    return PairChunk(others=others, weight=weight, profit=tl.where(others.mask, profit, -INFINITY), cost=cost)


def float64_costs(item: Item, one: Values, other: Values) -> Values:
    """Return the costs between two arrays of node numbers, which are of different sides and broadcast together."""
    if IS_MATRIX:
        row, column = tl.minimum(one, other), tl.maximum(one, other) - item.n
        row_start = item.points + row * parameter(item, ROW_STRIDE).to(tl.int64)
        cost = tl.load(row_start + column * parameter(item, COLUMN_STRIDE).to(tl.int64))
    else:
        here, there = item.points + one.to(tl.int64) * item.d, item.points + other.to(tl.int64) * item.d
        terms = metric.term(tl.load(here) - tl.load(there))
        for axis in range(1, item.d):
            terms += metric.term(tl.load(here + axis) - tl.load(there + axis))
        cost = metric.finish(terms)
    return cost


def _float32_costs(item: Item, tile: Tile, others: Nodes) -> Values:
    """Return the part of the costs (TILE, CHUNK) that the base profits do not hold.

    That is -<x_i - x_c, y_j - y_r> for a quadratic cost, and the whole cost for another function of the distance.
    """
    here = item.points32 + tile.own.index.to(tl.int64) * item.d
    there = item.points32 + others.index.to(tl.int64) * item.d
    cost = tl.zeros((TILE, CHUNK), tl.float32)
    if BOX_AXES > 0:
        centre, reference = item.points32 + tile.centre * item.d, item.points32 + tile.reference * item.d
        for axis in tl.static_range(BOX_AXES):  # unrolled, so that the loads go out together
            used, framed = axis < item.d, (axis < item.d) & (tile.centre >= 0)
            x = tl.load(here + axis, used, 0.0) - tl.load(centre + axis, framed, 0.0)
            cost -= x * (tl.load(there + axis, used, 0.0) - tl.load(reference + axis, framed, 0.0))
    else:
        for first in range(0, item.d, DOT_AXES):
            axes = first + tl.arange(0, DOT_AXES)
            x = tl.load(here + axes[None, :], axes[None, :] < item.d, 0.0)
            y = tl.load(there + axes[:, None], axes[:, None] < item.d, 0.0)
            cost -= tl.dot(x, y, input_precision="ieee")
        if not IS_QUADRATIC:
            halves = read(item, HALF_SQUARE, tile.own).to(tl.float32) + read(item, HALF_SQUARE, others).to(tl.float32)
            cost = metric.finish(2 * maximum(halves + cost, 0.0))
    return cost


def best_profits(item: Item, tile: Tile, dtype: Values) -> tuple[Values, Values, Nodes]:
    """Return each row's best profit in the list's frame and `dtype`, its true value in float64, and its column.

    Each is (TILE, 1). A row whose every pair is forbidden gets NO_PROFIT.
    """
    highest = tl.full((TILE, chunk_size(dtype)), -INFINITY, dtype)
    argmax = tl.zeros((TILE, chunk_size(dtype)), tl.int32) + tl.where(tile.own.index < item.n, item.n, 0)
    for first in range(0, tile.count, chunk_size(dtype)):
        pairs = load_chunk(item, tile, first, dtype)
        highest, argmax = maximum(pairs.profit, highest), tl.where(pairs.profit > highest, pairs.others.index, argmax)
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
    # A best profit that was found in other arithmetic may be a little low, which must not lead past a pole.
    below_best = tl.where(pairs.profit > exponents.frame_best, 0.0, pairs.profit - exponents.frame_best)
    t = below_best * exponents.inverse_epsilon + exponents.z
    p = phi.density(t)
    in_plan = t > exponents.min_exponent
    return t, tl.where(in_plan, p, 0.0), tl.where(in_plan, phi.slope(t, p), 0.0)


def sum_by_row(values: Values) -> Values:
    return tl.sum(values, 1, keep_dims=True)


def sum_by_column(values: Values) -> Values:
    return tl.sum(values, 0, keep_dims=True)
