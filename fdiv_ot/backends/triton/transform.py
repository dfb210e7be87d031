"""The c-transform of a tile of rows, by the paper's Algorithm 1, with the sums over its plan that an `Iterate` holds.

    Σ_j b_j φ*'((profit_ij - best_profit_i) / ε + z_i) = target(z_i),    f_i = ε (z_i + origin) - best_profit_i

`core.root_finding` explains the equation for z. A transform also shortens the tile's list to the columns in its plan,
so that the products that follow visit no others.
"""

import triton.language as tl

from ...core.partial import max_exponent, row_potential
from ...core.penalty import row_target
from ...core.root_finding import NO_PROFIT, exponential_root, exponential_start, is_solved, root_step, soft_bracket
from ...core.tuning import MAX_ROOT_STEPS
from ...formulas import Values, maximum, minimum, where
from .compiler import noinline
from .item import Item, Nodes, add_to, add_to_scalar, field_pointer, parameter, read, scalar, weight_of, write
from .layout import (
    BEST_PROFIT,
    CEILING,
    CONJUGATE,
    COST,
    EPSILON,
    FRAME_BEST_PROFIT,
    HEADER_SIZE,
    INFINITY,
    IS_RETRY,
    IS_TOO_SHORT,
    LIST_SPAN,
    MASS,
    MIN_EXPONENT,
    ORIGIN,
    PHI_AT_ZERO,
    POTENTIAL,
    ROW_INVERSE_RHO,
    SCHUR,
    SLOPE,
    SPAN,
    TOTAL_B,
    TOTALS,
    TRANSFORM_TOL,
    WEIGHT,
    Z,
)
from .pairs import (
    Candidates,
    ExponentMap,
    Tile,
    best_profits,
    chunk_size,
    count_visits,
    densities,
    exponent_map,
    load_chunk,
    slot_start,
    store_list,
    stored_list,
    sum_by_column,
    sum_by_row,
    tile_of,
    whole_side,
)
from .tuning import FLOAT32_TRANSFORM_TOL
from .variant import BOX_AXES, HAS_SPARSE_PLAN, TILE, phi

# These are the totals of a transform: the tiles whose lists were too short, and the entries in the other tiles' plans.
SHORT_LISTS, ENTRIES_FOUND = range(2)


@noinline
def transform_tile(item: Item, number: Values, dtype: Values) -> None:
    """Solve for the tile's z and f, store its row sums, and add its share to the column sums.

    If a row's span turns out larger than the list covers, only z and the span are stored. The tile is then listed again
    for that span, and the retry transforms only such tiles.
    """
    too_short_flag = item.list_headers + number * HEADER_SIZE + IS_TOO_SHORT
    if (scalar(item, IS_RETRY) == 0) | (tl.load(too_short_flag) > 0):
        listed = stored_list(item, number) if (BOX_AXES > 0) & HAS_SPARSE_PLAN else whole_side(item, number)
        tile = tile_of(item, number, listed, dtype)
        frame_best, best_profit, best = best_profits(item, tile, dtype)
        count_visits(item, tile, 1, dtype)
        list_span = tl.full((), INFINITY, tl.float64)
        if (BOX_AXES > 0) & HAS_SPARSE_PLAN:
            list_span = tl.load(field_pointer(item, LIST_SPAN) + number * TILE)
            count = listed.count
            if list_span < INFINITY:  # so the list is in the tile's own slot, and may be overwritten
                count = _drop_candidates_below(item, number, tile, frame_best - list_span.to(dtype), dtype)
            shorter = Candidates(listed.start, count, listed.centre, listed.reference)
            tile = Tile(tile.own, shorter, tile.points, tile.origin)
        z, pivot = _find_roots(item, tile, frame_best, best_profit, best, dtype)
        summed_at = maximum(z, 0.0) if phi.multiplicative else z  # see `exponential_start`
        span = scalar(item, EPSILON) * (summed_at - parameter(item, MIN_EXPONENT))
        span = maximum(span, 0.0) if HAS_SPARSE_PLAN else 0 * z
        too_short = tl.max(span) > list_span
        write(item, SPAN, tile.own, span)
        write(item, Z, tile.own, z)
        tl.store(too_short_flag, too_short)
        add_to_scalar(item, TOTALS + SHORT_LISTS, too_short)
        if ~too_short:
            write(item, FRAME_BEST_PROFIT, tile.own, frame_best)
            write(item, BEST_PROFIT, tile.own, best_profit)
            f = row_potential(z, parameter(item, CEILING), best_profit, scalar(item, EPSILON), parameter(item, ORIGIN))
            write(item, POTENTIAL, tile.own, f)
            exponents = exponent_map(item, frame_best, tl.where(tile.own.mask, z, -INFINITY), dtype)
            frame_offset = where(best_profit > NO_PROFIT, best_profit - frame_best, 0.0)
            _sum_plan(item, number, tile, exponents, pivot=pivot, frame_offset=frame_offset, dtype=dtype)


def _drop_candidates_below(item: Item, slot: Values, tile: Tile, threshold: Values, dtype: Values) -> Values:
    """Keep only the candidates whose profit reaches some row's `threshold` (TILE, 1), and return their number.

    A box lets through several times as many, and the root finder sweeps the list repeatedly.
    """
    kept = tl.zeros((), tl.int32)
    for first in range(0, tile.candidates.count, chunk_size(dtype)):
        pairs = load_chunk(item, tile, first, dtype)
        near = pairs.others.mask & (tl.max(pairs.profit - threshold, 0, keep_dims=True) >= 0)
        kept += _append(item, slot, tile, first, chosen=Nodes(pairs.others.index, near), kept=kept, dtype=dtype)
    tl.debug_barrier()
    count_visits(item, tile, 1, dtype)
    return kept


def _append(item: Item, slot: Values, tile: Tile, first: Values, chosen: Nodes, kept: Values, dtype: Values) -> Values:
    """Store the `chosen` candidates of the chunk at `first` behind the `kept` ones in `slot`, as far as they fit.

    Return how many were chosen. A barrier comes before the stores, since the list may be the one that is being read.
    """
    places = kept + tl.cumsum(chosen.mask.to(tl.int32), 1) - 1
    fitting, start = chosen.mask & (places < item.list_capacity), slot_start(item, slot)
    if dtype == tl.float32:
        lanes = tl.arange(0, chunk_size(dtype))[None, :]
        base = tl.load(item.base_profits + tile.candidates.start + first + lanes, fitting, 0.0)
        tl.debug_barrier()
        tl.store(item.base_profits + start + places, base, fitting)
    else:
        tl.debug_barrier()
    tl.store(item.candidates + start + places, chosen.index, fitting)
    return tl.sum(chosen.mask.to(tl.int32))


def _find_roots(
    item: Item, tile: Tile, frame_best: Values, best_profit: Values, best: Nodes, dtype: Values
) -> tuple[Values, Values]:
    """Solve each row's equation, starting from its last z. Return z and the row's pivot in the Hessian, (TILE, 1)."""
    epsilon, total_b, inverse_rho = scalar(item, EPSILON), scalar(item, TOTAL_B), parameter(item, ROW_INVERSE_RHO)
    log_target, softness = (best_profit - epsilon * parameter(item, ORIGIN)) * inverse_rho, epsilon * inverse_rho
    best_weight = tl.where(best_profit > NO_PROFIT, read(item, WEIGHT, best), total_b)
    low, high = phi.exponent(1 / tl.broadcast_to(total_b, (TILE, 1))), phi.exponent(1 / best_weight)
    if softness > 0:
        if phi.multiplicative:
            high = exponential_start(high, best_weight, log_target, softness)
        else:
            low, high = soft_bracket(low, high, best_weight, log_target, softness)
    highest = max_exponent(parameter(item, CEILING), best_profit, epsilon, parameter(item, ORIGIN))
    low, high = minimum(low, highest), minimum(high, highest)
    z = high if phi.multiplicative else maximum(minimum(read(item, Z, tile.own), high), low)
    z, low, high = z.to(dtype), low.to(dtype), high.to(dtype)
    log_target, softness = log_target.to(dtype), softness.to(dtype)
    rtol = maximum(parameter(item, TRANSFORM_TOL), FLOAT32_TRANSFORM_TOL if dtype == tl.float32 else 0.0).to(dtype)
    pivot, step, running = z, 0, True
    while running:
        mass, slope = _mass_and_slope(item, tile, exponent_map(item, frame_best, z, dtype), dtype)
        target = row_target(z, log_target, softness)
        next_z, low, high = root_step(step, z, low, high, mass, slope, target, softness)
        done = is_solved(mass, target, rtol) | (next_z == z) | (step == MAX_ROOT_STEPS)
        pivot, step = slope + softness * mass, step + 1
        if phi.multiplicative:  # that step was exact; `step < 0` is a False of the loop variable's type
            if softness > 0:
                next_z = exponential_root(z, mass, best_weight.to(dtype), log_target, softness)
            z, pivot, running = next_z, pivot * phi.density(next_z - z), step < 0
        else:
            z, running = tl.where(done, z, next_z), tl.min(done.to(tl.int32)) == 0
    count_visits(item, tile, step, dtype)
    is_capped = z >= highest.to(dtype)
    return tl.where(is_capped, highest, z.to(tl.float64)), tl.where(is_capped, 0.0, pivot)


def _mass_and_slope(item: Item, tile: Tile, exponents: ExponentMap, dtype: Values) -> tuple[Values, Values]:
    """Return Σ_j b_j φ*'(t_ij) and Σ_j b_j φ*''(t_ij), each (TILE, 1)."""
    mass = tl.zeros((TILE, chunk_size(dtype)), dtype)
    slope = mass
    for first in range(0, tile.candidates.count, chunk_size(dtype)):
        pairs = load_chunk(item, tile, first, dtype)
        _, p, w = densities(pairs, exponents)
        mass, slope = tl.fma(pairs.weight, p, mass), tl.fma(pairs.weight, w, slope)
    return sum_by_row(mass), sum_by_row(slope)


def _sum_plan(
    item: Item, slot: Values, tile: Tile, exponents: ExponentMap, pivot: Values, frame_offset: Values, dtype: Values
) -> None:
    """Store the tile's row sums, add to the column sums, and list only the columns in its plan, if they fit `slot`.

    `frame_offset` (TILE, 1) is the constant by which each row's costs are too high in the list's frame. Conjugates are
    summed as φ*(t) + φ(0), so that the pairs that are not in the plan add nothing.
    """
    a, phi_at_zero, start = weight_of(item, tile.own).to(dtype), parameter(item, PHI_AT_ZERO), slot_start(item, slot)
    row_scale = tl.where(pivot > 0, a / pivot, 0.0)
    mass, entries = tl.zeros((TILE, chunk_size(dtype)), dtype), tl.zeros((TILE, chunk_size(dtype)), tl.int32)
    kept = tl.zeros((), tl.int32)
    slope, conjugate, cost = mass, mass, mass
    for first in range(0, tile.candidates.count, chunk_size(dtype)):
        pairs = load_chunk(item, tile, first, dtype)
        t, p, w = densities(pairs, exponents)
        in_plan = t > exponents.min_exponent
        mass, slope = tl.fma(pairs.weight, p, mass), tl.fma(pairs.weight, w, slope)
        conjugate = tl.fma(pairs.weight, tl.where(in_plan, phi.conjugate(t, p) + phi_at_zero.to(dtype), 0.0), conjugate)
        cost = tl.fma(pairs.weight * p, tl.where(in_plan, pairs.cost, 0.0), cost)
        entries += in_plan.to(tl.int32)
        used = Nodes(pairs.others.index, tl.max(t, 0, keep_dims=True) > exponents.min_exponent)
        add_to(item, MASS, used, sum_by_column(a * p))
        add_to(item, SLOPE, used, sum_by_column(a * w))
        add_to(item, SCHUR, used, sum_by_column(row_scale * w * w))
        if HAS_SPARSE_PLAN:
            kept += _append(item, slot, tile, first, chosen=used, kept=kept, dtype=dtype)
    fits = (kept <= item.list_capacity) & HAS_SPARSE_PLAN
    listed = tile.candidates
    start, kept = tl.where(fits, start, listed.start), tl.where(fits, kept, listed.count)
    store_list(item, slot, Candidates(start, kept, listed.centre, listed.reference))
    write(item, MASS, tile.own, sum_by_row(mass))
    write(item, SLOPE, tile.own, sum_by_row(slope))
    write(item, CONJUGATE, tile.own, sum_by_row(conjugate) - phi_at_zero * scalar(item, TOTAL_B))
    write(item, COST, tile.own, sum_by_row(cost) - frame_offset * sum_by_row(mass))
    add_to_scalar(item, TOTALS + ENTRIES_FOUND, tl.sum(tl.where(a > 0, entries, 0)))
    count_visits(item, tile, 1, dtype)
