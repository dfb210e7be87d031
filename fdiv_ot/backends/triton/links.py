"""The links of a secant step, as `core.links` defines them: their demands, their choice, and their part in a product.

Each node of either side has SECANT_LINKS links, whose extra slopes add to W. There are no sampled links, since those
serve only the Cholesky factor, which these kernels do not build.
"""

import triton.language as tl

from ...core.links import inactive_slope, link_demand, link_distance, link_slopes, link_supply
from ...core.tuning import SECANT_LINKS
from ...formulas import Several, Values, maximum, minimum, where
from .compiler import noinline
from .item import (
    Item,
    Nodes,
    add_to,
    coordinates,
    criteria_of,
    parameter,
    read,
    residuals_of,
    scalar,
    state_of,
    weight_of,
    write,
    write_zeros,
)
from .layout import (
    DEMAND,
    EPSILON,
    EXTRA_SLOPE,
    INFINITY,
    LINK_SLOPE,
    MASKED_POTENTIAL,
    MASS,
    MIN_EXPONENT,
    OPERAND,
    ORIGIN,
    PARTNER,
    POTENTIAL,
    PRODUCT,
    SPAN,
    WEIGHT,
)
from .line_search import deficit_of
from .pairs import (
    ExponentMap,
    Tile,
    best_profits,
    chunk_size,
    count_visits,
    densities,
    differences,
    exponent_map,
    float64_costs,
    load_chunk,
    prepare_candidates,
    stored_list,
    tile_of,
    whole_side,
)
from .tuning import FLOAT32_MIN_SQUARE
from .variant import BOX_AXES, HAS_SPARSE_PLAN, IS_QUADRATIC, TILE, phi


def prepare_row_links(item: Item, rows: Nodes) -> None:
    """Store the supplies of a block of rows, and make the rows available as candidates for the columns' links."""
    write(item, DEMAND, rows, link_supply(read(item, MASS, rows)))
    prepare_candidates(item, rows, read(item, POTENTIAL, rows))
    write_zeros(item, LINK_SLOPE, rows)


def prepare_column_links(item: Item, columns: Nodes) -> None:
    """Store the demands of a block of columns, and give them the span of a typical row for their lists."""
    residuals, state, criteria = residuals_of(item), state_of(item), criteria_of(item)
    demand = link_demand(state, residuals, criteria, deficit_of(item, columns), read(item, MASS, columns))
    write(item, DEMAND, columns, demand)
    if HAS_SPARSE_PLAN:
        span = scalar(item, EPSILON) * (phi.exponent(residuals.peak_density) - parameter(item, MIN_EXPONENT))
        write(item, SPAN, columns, maximum(span, 0.0))
    write_zeros(item, LINK_SLOPE, columns)


@noinline
def find_links(item: Item, number: Values, dtype: Values) -> None:
    """Link each node of a tile of either side to its nearest inactive pairs, and add their slopes at both ends.

    The partners are chosen in `dtype`, and their exponents are then computed in float64.
    """
    listed = stored_list(item, item.row_tiles + number) if BOX_AXES > 0 else whole_side(item, number)
    tile = tile_of(item, number, listed, dtype)
    frame_best, best_profit, best = best_profits(item, tile, dtype)
    max_slope = inactive_slope(1 / maximum(weight_of(item, tile.own), read(item, WEIGHT, best))).to(dtype)
    exponents = exponent_map(item, frame_best, _best_exponent(item, tile, best, best_profit), dtype)
    distances, nearest = _nearest_inactive(item, tile, exponents, best=best, max_slope=max_slope, dtype=dtype)
    tl.debug_barrier()  # This has the values below read again. Holding them through the search would spill registers.
    weight, epsilon, z = weight_of(item, tile.own), scalar(item, EPSILON), _best_exponent(item, tile, best, best_profit)
    share, demand = tl.full((), 1, tl.float64), read(item, DEMAND, tile.own)
    for k in range(SECANT_LINKS):
        least = tl.min(distances, 1, keep_dims=True)
        index = tl.max(tl.where(distances == least, nearest, 0), 1, keep_dims=True)
        partner = Nodes(index, (least < INFINITY) & (weight > 0))
        distances = tl.where(nearest == partner.index, INFINITY, distances)
        partner_weight, partner_demand = read(item, WEIGHT, partner), read(item, DEMAND, partner)
        profit = read(item, MASKED_POTENTIAL, partner) - float64_costs(item, tile.own.index, partner.index)
        t = minimum(profit - best_profit, 0.0) / epsilon + z
        expected = share * demand * partner_demand / maximum(weight, partner_weight)
        extra_slope = where(partner.mask, link_slopes(t, parameter(item, MIN_EXPONENT), expected)[1], 0.0)
        share = 0.5 * share  # each link is expected to take half the mass of the last
        write(item, PARTNER + k, tile.own, partner.index)
        write(item, EXTRA_SLOPE + k, tile.own, extra_slope)
        add_to(item, LINK_SLOPE, tile.own, extra_slope * partner_weight)
        add_to(item, LINK_SLOPE, partner, extra_slope * weight)
    count_visits(item, tile, 2, dtype)


def _best_exponent(item: Item, tile: Tile, best: Nodes, best_profit: Values) -> Values:
    """Return the exponent of each node's best pair. It is clamped, since it might otherwise lie beyond a pole."""
    weight, potential = weight_of(item, tile.own), read(item, POTENTIAL, tile.own)
    unclamped = (best_profit + potential) / scalar(item, EPSILON) - parameter(item, ORIGIN)
    return where(weight > 0, minimum(unclamped, phi.exponent(1 / minimum(weight, read(item, WEIGHT, best)))), -INFINITY)


def _nearest_inactive(
    item: Item, tile: Tile, exponents: ExponentMap, best: Nodes, max_slope: Values, dtype: Values
) -> tuple[Values, Values]:
    """Return the least `link_distance` among pairs with a slope below `max_slope`, and the candidate that attains it.

    Both are (TILE, chunk): the minimum is taken over all chunks, separately for each place in a chunk.
    """
    distances = tl.full((TILE, chunk_size(dtype)), INFINITY, dtype)
    nearest = tl.zeros((TILE, chunk_size(dtype)), tl.int32) + best.index
    points = item.points32 if dtype == tl.float32 else item.points
    if IS_QUADRATIC & (BOX_AXES > 0):
        best_point = coordinates(points, best.index)
    for first in range(0, tile.candidates.count, chunk_size(dtype)):
        pairs = load_chunk(item, tile, first, dtype)
        t, _, w = densities(pairs, exponents)
        square = 1.0
        if IS_QUADRATIC & (BOX_AXES > 0):
            square = _square(differences(best_point, coordinates(points, pairs.others.index)), dtype)
        distance = where(w < max_slope, link_distance(exponents.z - t, square), INFINITY)
        distances, nearest = minimum(distance, distances), tl.where(distance < distances, pairs.others.index, nearest)
    return distances, nearest


def _square(moves: Several, dtype: Values) -> Values:
    square = tl.full((), FLOAT32_MIN_SQUARE if dtype == tl.float32 else 0.0, dtype)
    for axis in tl.static_range(BOX_AXES):
        square = tl.fma(moves[axis], moves[axis], square)
    return square


def partner_of(item: Item, nodes: Nodes, k: Values) -> Nodes:
    """Return the other end of each node's link number k."""
    return Nodes(read(item, PARTNER + k, nodes).to(tl.int32), nodes.mask)


def gather_over_links(item: Item, nodes: Nodes) -> Values:
    """Return Σ_k extra_slope_k · operand[partner_k] over each node's own links."""
    gathered = read(item, EXTRA_SLOPE, nodes) * read(item, OPERAND, partner_of(item, nodes, 0))
    for k in tl.static_range(1, SECANT_LINKS):
        gathered += read(item, EXTRA_SLOPE + k, nodes) * read(item, OPERAND, partner_of(item, nodes, k))
    return gathered


def scatter_over_links(item: Item, nodes: Nodes, operand: Values) -> None:
    """Add extra_slope_k · operand to product[partner_k] for each of the nodes' own links that has a slope."""
    for k in tl.static_range(SECANT_LINKS):
        slope = read(item, EXTRA_SLOPE + k, nodes)
        add_to(item, PRODUCT, Nodes(partner_of(item, nodes, k).index, nodes.mask & (slope > 0)), slope * operand)
