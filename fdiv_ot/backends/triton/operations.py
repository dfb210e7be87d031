"""The kernels of the backend's other operations on pairs. They visit the lists of the last transform, in float64.

An item's programs take its tiles of rows in turn, so these kernels need no work counters.
"""

import triton.language as tl

from ...formulas import Values
from .item import Item, Nodes, item_number, item_of, share_of_program, weight_of
from .layout import Buffers
from .newton_system import matvec_tile
from .pairs import (
    PairChunk,
    Tile,
    chunk_size,
    count_visits,
    densities,
    load_chunk,
    stored_exponent_map,
    stored_list,
    sum_by_column,
    sum_by_row,
    tile_of,
)
from .variant import IS_MATRIX, metric


def _offsets(item: Item, vector: Values, nodes: Nodes) -> Values:
    """Return the offsets of the nodes in row number `vector` of a contiguous array (vectors, n + m)."""
    return vector * (item.n + item.m) + nodes.index


def schur_matvec(buffers: Buffers) -> None:
    """Compute s = W v and Wᵀ((s + offset) · scale), from and into the fields that `matvec_tile` names."""
    item = item_of(buffers, item_number(buffers))
    start, stride = share_of_program(item)
    for number in range(start, item.row_tiles, stride):
        tl.debug_barrier()  # Triton adds none before a call that is not inlined, which may reuse shared memory
        matvec_tile(item, number, is_secant=False, dtype=tl.float64)


def apply(buffers: Buffers, channels: int, transpose: int, v: Values, result: Values) -> None:
    """Add Σ_j p_ij v_j to result_i, or with `transpose` Σ_i p_ij v_i to result_j. Both are (B, channels, n + m)."""
    item = item_of(buffers, item_number(buffers))
    start, stride = share_of_program(item)
    for number in range(start, item.row_tiles, stride):
        tile = tile_of(item, number, stored_list(item, number), tl.float64)
        exponents = stored_exponent_map(item, tile, tl.float64)
        for first in range(0, tile.candidates.count, chunk_size(tl.float64)):
            pairs = load_chunk(item, tile, first, tl.float64)
            p = densities(pairs, exponents)[1]
            for channel in range(channels):
                vector = item.number * channels + channel
                rows, columns = _offsets(item, vector, tile.own), _offsets(item, vector, pairs.others)
                if transpose != 0:
                    _atomic_add(result + columns, sum_by_column(p * tl.load(v + rows)), pairs.others)
                else:
                    _atomic_add(result + rows, sum_by_row(p * tl.load(v + columns)), tile.own)


def vjp(buffers: Buffers, scales: Values, shifts: Values, sums: Values, wants_gradient: int, gradient: Values) -> None:
    """Sum the `Cotangent` G_ij = a_i b_j (p_scale · p_ij + φ*''_ij (u_i + v_j + t_scale · t_ij)) along both axes.

    `scales` (B, 2) holds p_scale and t_scale, and `shifts` (B, n + m) holds u and v. The sums are added to `sums`
    (B, n + m). If it is wanted, the gradient of Σ G_ij C_ij goes to `gradient`, which starts as zeros. That is
    (B, n + m, d) for points, and (B, n, m) for a matrix.
    """
    item = item_of(buffers, item_number(buffers))
    start, stride = share_of_program(item)
    p_scale, t_scale = tl.load(scales + 2 * item.number), tl.load(scales + 2 * item.number + 1)
    for number in range(start, item.row_tiles, stride):
        tile = tile_of(item, number, stored_list(item, number), tl.float64)
        exponents, rows = stored_exponent_map(item, tile, tl.float64), _offsets(item, item.number, tile.own)
        for first in range(0, tile.candidates.count, chunk_size(tl.float64)):
            pairs = load_chunk(item, tile, first, tl.float64)
            t, p, w = densities(pairs, exponents)
            columns = _offsets(item, item.number, pairs.others)
            shift = tl.load(shifts + rows) + tl.load(shifts + columns) + t_scale * tl.where(w > 0, t, 0.0)
            cotangent = weight_of(item, tile.own) * pairs.weight * (p_scale * p + w * shift)
            _add_to_both_ends(sums + rows, sums + columns, tile, pairs, cotangent, column_sign=1)
            if wants_gradient != 0:
                _add_cost_gradient(item, tile, pairs, cotangent, gradient)
        count_visits(item, tile, 1, tl.float64)


def cost_gradient(buffers: Buffers, gradient: Values) -> None:
    """Add the gradient of <C, π> with π fixed to `gradient`, which is as in `vjp`."""
    item = item_of(buffers, item_number(buffers))
    start, stride = share_of_program(item)
    for number in range(start, item.row_tiles, stride):
        tile = tile_of(item, number, stored_list(item, number), tl.float64)
        exponents, a = stored_exponent_map(item, tile, tl.float64), weight_of(item, tile.own)
        for first in range(0, tile.candidates.count, chunk_size(tl.float64)):
            pairs = load_chunk(item, tile, first, tl.float64)
            _add_cost_gradient(item, tile, pairs, a * pairs.weight * densities(pairs, exponents)[1], gradient)
        count_visits(item, tile, 1, tl.float64)


def _atomic_add(pointers: Values, values: Values, nodes: Nodes) -> None:
    tl.atomic_add(pointers, values, nodes.mask & (values != 0), sem="relaxed")


def _add_to_both_ends(
    rows: Values, columns: Values, tile: Tile, pairs: PairChunk, values: Values, column_sign: Values
) -> None:
    """Add the row sums of `values` (TILE, chunk) at the pointers `rows`, and its signed column sums at `columns`."""
    _atomic_add(rows, sum_by_row(values), tile.own)
    _atomic_add(columns, column_sign * sum_by_column(values), pairs.others)


def _add_cost_gradient(item: Item, tile: Tile, pairs: PairChunk, cotangent: Values, gradient: Values) -> None:
    """Add the gradient of Σ G_ij C_ij over one chunk. For points, ∂C/∂y is -∂C/∂x."""
    if IS_MATRIX:
        places = (item.number * item.n + tile.own.index) * item.m + pairs.others.index - item.n
        tl.store(gradient + places, cotangent, tile.own.mask & pairs.others.mask)
    else:
        here, there = tile.own.index.to(tl.int64) * item.d, pairs.others.index.to(tl.int64) * item.d
        target = gradient + item.number * (item.n + item.m) * item.d
        for axis in range(item.d):
            difference = tl.load(item.points + here + axis) - tl.load(item.points + there + axis)
            terms = cotangent * metric.gradient(difference, pairs.cost)
            _add_to_both_ends(target + here + axis, target + there + axis, tile, pairs, terms, column_sign=-1)


def list_entries(
    buffers: Buffers, first_tile: int, end_tile: int, places: Values, size: int, indices: Values, t_out: Values
) -> None:
    """List the pairs with t_ij > min_exponent and a_i > 0, in the tiles from `first_tile` up to but not `end_tile`.

    `places` (B, n) says where each row's entries begin. `indices` (3, size) takes their items, rows and columns, and
    `t_out` (size,) their exponents. If `size` is 0, nothing is listed, and each row's count is added to `places`.
    """
    item = item_of(buffers, item_number(buffers))
    start, stride = share_of_program(item)
    for number in range(first_tile + start, end_tile, stride):
        tile = tile_of(item, number, stored_list(item, number), tl.float64)
        exponents = stored_exponent_map(item, tile, tl.float64)
        row_places = places + item.number * item.n + tile.own.index
        place = tl.load(row_places)
        for first in range(0, tile.candidates.count, chunk_size(tl.float64)):
            pairs = load_chunk(item, tile, first, tl.float64)
            t = densities(pairs, exponents)[0]
            in_plan = (t > exponents.min_exponent) & (weight_of(item, tile.own) > 0)
            if size > 0:
                offsets = place + tl.cumsum(in_plan.to(tl.int32), 1) - 1
                tl.store(indices + offsets, item.number, in_plan)
                tl.store(indices + size + offsets, tile.own.index, in_plan)
                tl.store(indices + size + size + offsets, pairs.others.index - item.n, in_plan)
                tl.store(t_out + offsets, t, in_plan)
            place += tl.sum(in_plan.to(tl.int32), 1, keep_dims=True)
        if size == 0:
            tl.debug_barrier()
            tl.store(row_places, place, tile.own.mask)
