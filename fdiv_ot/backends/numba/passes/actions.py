"""What a pass does with each group of rows: one action for each operation of a `Backend`.

An action is a function `action(inputs, group, operands)`. Its `operands` are a record of arrays, defined just above
it. As in `core.records`, p_ij is a pair's density and W_ij = φ*''(t_ij) its slope.
"""

from typing import NamedTuple

import numpy as np

from ....core.partial import row_potential
from ..runtime.lanes import (
    ALL_LANES,
    WIDTH,
    Lanes,
    add_lane_sums,
    bitmask,
    broadcast,
    lane_sum,
    load,
    lowest_bit,
    minimum,
    round_to_float32,
    store,
    where,
)
from .sums import Accumulator, touch_columns
from .traversal import DIMENSION, PassInputs, RowGroup, costs, density, exponent, groups_of, metric, phi

LARGEST_FLOAT32 = 3e38
SINGLE = True  # chosen per kernel: whether slopes are kept in float32


def _slope(group: RowGroup, k: int, p: Lanes) -> Lanes:
    """Return W_ij at the group's kth column, given the density p there.

    It is rounded as `StoredSlopes` holds it, so that every part of the Hessian belongs to one and the same Laplacian.
    """
    w = where(p > 0, phi.slope(exponent(group, k, group.z), p), 0.0)
    return round_to_float32(minimum(w, LARGEST_FLOAT32)) if SINGLE else w


class GradientTerms(NamedTuple):
    """The sums of a cotangent G along its rows and columns, from which the gradients of Σ G_ij C_ij follow.

    Channel 0 sums G_ij, and channel k + 1 sums G_ij ∂C_ij/∂x_ik. The channels are padded to *quads* of four.
    """

    rows: np.ndarray  # (B, 4 · quads, n)
    columns: Accumulator  # with 4 · quads channels


class StoredSlopes(NamedTuple):
    """The slopes W as a sparse matrix of tiles, each for the eight rows of a group and one column."""

    spans: np.ndarray  # (B, groups, 2): where a group's tiles begin and end
    columns: np.ndarray  # (B, groups · capacity): the column of each tile
    values: np.ndarray  # (B, groups · capacity · 8); in float32 if SINGLE, which halves the memory that a matvec reads
    complete: np.ndarray  # (B,): False if they did not all fit
    capacity: int  # the tiles for each group, on average


# The rows of `TransformOutputs.rows` are the row fields of an `Iterate`, and then φ*'(z) and the number of entries.
ROW_FIELDS = 9
F, BEST_PROFIT, Z, ROW_MASS, ROW_SLOPE, ROW_CONJUGATE, ROW_COST, PEAK_DENSITY, ENTRIES = range(ROW_FIELDS)
# A transform has three column sums. A spare fourth channel lets `add_lane_sums` add them at once.
TRANSFORM_CHANNELS = 4


class TransformOutputs(NamedTuple):
    rows: np.ndarray  # (ROW_FIELDS, B, n)
    columns: Accumulator  # with TRANSFORM_CHANNELS
    phi_at_zero: float  # as in `Problem`
    slopes: StoredSlopes
    gradient_terms: GradientTerms  # with the plan as the cotangent, which gives the gradients of <C, π>
    wants_gradients: np.ndarray  # (B,): whether to compute those


def transform(inputs: PassInputs, group: RowGroup, outputs: TransformOutputs) -> None:
    """Compute f_i = ε (z_i + origin) - best_profit_i and the sums of an `Iterate`, and store the slopes.

    The rows get Σ_j b_j p_ij, Σ_j b_j W_ij, Σ_j b_j φ*(t_ij) and Σ_j b_j p_ij C_ij.
    The columns get Σ_i a_i p_ij, Σ_i a_i W_ij and Σ_i a_i W_ij² / Σ_k b_k W_ik.
    """
    item, number, epsilon = group.item, group.number, inputs.epsilon[group.item]
    a, b, columns = load(inputs.a[item], number), inputs.b[item], outputs.columns.partial[item, group.part]
    touch_columns(outputs.columns, item, group.part, group.columns)
    x, y = group.x, inputs.y[item]
    stored = outputs.slopes
    stored_columns, stored_slopes, spans = stored.columns[item], stored.values[item], stored.spans[item]
    # A part's groups are stored one after another, and share the capacity of that many groups.
    start, stop = groups_of(inputs, group.part)
    first = place = number * stored.capacity if number == start else spans[number - 1, 1]
    fits = place + len(group.columns) <= stop * stored.capacity
    f = row_potential(group.z, inputs.ceiling, group.best_profit, epsilon, phi.origin)
    row_scale = where((group.slope > 0) & (f < inputs.ceiling), a / group.slope, 0.0)
    mass = slope = conjugate = cost = entries = broadcast(0.0)
    for k, j in enumerate(group.columns):
        p = density(inputs, group, k)
        w = _slope(group, k, p)
        mass += b[j] * p
        slope += b[j] * w
        if not phi.multiplicative:
            term = phi.conjugate(exponent(group, k, group.z), p) + outputs.phi_at_zero
            conjugate = where(p > 0, conjugate + b[j] * term, conjugate)
        cost += b[j] * p * (costs(x, y, j) if DIMENSION else where(p > 0, costs(x, y, j), 0.0))
        entries = where(p > 0, entries + 1, entries)
        add_lane_sums(columns, j, a * p, a * w, row_scale * w * w, broadcast(0.0))
        if fits:
            stored_columns[np.uint64(place)] = j
            store(stored_slopes, place, w)
            place += bitmask(p > 0) != 0
    spans[number, 0], spans[number, 1] = first, place
    if not fits:
        stored.complete[item] = False
    conjugate = (mass if phi.multiplicative else conjugate) - outputs.phi_at_zero * inputs.mass[item]
    peak_density, entries = phi.density(group.z), where(a > 0, entries, 0.0)
    fields = f, group.best_profit, group.z, mass, slope, conjugate, cost, peak_density, entries
    for k in range(len(fields)):
        store(outputs.rows[k, item], number, fields[k])
    if DIMENSION > 0 and outputs.wants_gradients[item]:
        for k, j in enumerate(group.columns):
            store(group.densities, k, a * b[j] * density(inputs, group, k))
        _add_gradient_terms(inputs, group, outputs.gradient_terms)


class MatvecOperands(NamedTuple):
    """The arguments and the results of `Backend.schur_matvec`."""

    v: np.ndarray  # (B, m)
    offset: np.ndarray  # (B, n)
    scale: np.ndarray  # (B, n)
    row_product: np.ndarray  # (B, n): s = W v
    column_product: Accumulator  # Wᵀ((s + offset) · scale)


def schur_matvec(inputs: PassInputs, group: RowGroup, operands: MatvecOperands) -> None:
    """Compute s = W v and Wᵀ((s + offset) · scale) from the costs, for slopes that are too many to store."""
    item, number, row_product = group.item, group.number, broadcast(0.0)
    for k, j in enumerate(group.columns):
        store(group.densities, k, _slope(group, k, density(inputs, group, k)))
        row_product += load(group.densities, k) * operands.v[item, j]
    store(operands.row_product[item], number, row_product)
    u = (row_product + load(operands.offset[item], number)) * load(operands.scale[item], number)
    column_product = operands.column_product.partial[item, group.part]
    touch_columns(operands.column_product, item, group.part, group.columns)
    for k, j in enumerate(group.columns):
        column_product[j] += lane_sum(u * load(group.densities, k))


class ApplyOperands(NamedTuple):
    """The arguments and the results of `Backend.apply`."""

    transpose: bool
    rows: np.ndarray  # (B, k, n): the result, or the operand if transposed
    columns: np.ndarray  # (B, k, m): the operand, unless transposed
    sums: Accumulator  # the result, if transposed


def apply(inputs: PassInputs, group: RowGroup, operands: ApplyOperands) -> None:
    """Compute Σ_j p_ij v_j, or Σ_i p_ij v_i if transposed, for each channel of the operand v."""
    item, channels = group.item, operands.rows.shape[1]
    if operands.transpose:
        touch_columns(operands.sums, item, group.part, group.columns)
    for channel in range(channels):
        rows = operands.rows[item, channel]
        if operands.transpose:
            sums = operands.sums.partial[item, group.part]
            for k, j in enumerate(group.columns):
                sums[j * channels + channel] += lane_sum(load(rows, group.number) * density(inputs, group, k))
        else:
            columns, product = operands.columns[item, channel], broadcast(0.0)
            for k, j in enumerate(group.columns):
                product += columns[j] * density(inputs, group, k)
            store(rows, group.number, product)


class ConjugateOperands(NamedTuple):
    phi_at_zero: float  # as in `Problem`
    sums: np.ndarray  # (B, n)


def row_conjugates(inputs: PassInputs, group: RowGroup, operands: ConjugateOperands) -> None:
    """Compute Σ_j b_j (φ*_ij + φ(0)), to which the pairs that are not in the plan add nothing."""
    total = broadcast(0.0)
    for k, j in enumerate(group.columns):
        p = density(inputs, group, k)
        conjugate = phi.conjugate(exponent(group, k, group.z), p) + operands.phi_at_zero
        total += where(p > 0, inputs.b[group.item, j] * conjugate, 0.0)
    store(operands.sums[group.item], group.number, total)


class VjpOperands(NamedTuple):
    """The arguments and the results of `Backend.vjp`."""

    # These four are a `Cotangent`.
    p_scale: np.ndarray  # (B,)
    t_scale: np.ndarray  # (B,)
    u: np.ndarray  # (B, n)
    v: np.ndarray  # (B, m)
    gradient_terms: GradientTerms
    # The rest serve where costs are read from a matrix, and each is empty if it is not wanted. If there are no points
    # behind the matrix, x and y are empty, and `x_gradient` (B, n, m) takes the gradient of the matrix itself.
    x: np.ndarray  # (B, n, d)
    y: np.ndarray  # (B, m, d)
    x_gradient: np.ndarray  # (B, n, d)
    y_gradient: Accumulator  # with d channels


def vjp(inputs: PassInputs, group: RowGroup, operands: VjpOperands) -> None:
    """Compute G_ij = a_i b_j (p_scale p_ij + W_ij (u_i + v_j + t_scale t_ij)), its sums, and the gradient of <G, C>."""
    item, number = group.item, group.number
    a, u = load(inputs.a[item], number), load(operands.u[item], number)
    p_scale, t_scale = operands.p_scale[item], operands.t_scale[item]
    for k, j in enumerate(group.columns):
        p, shift = density(inputs, group, k), u + operands.v[item, j] + t_scale * exponent(group, k, group.z)
        cotangent = a * inputs.b[item, j] * (p_scale * p + _slope(group, k, p) * shift)
        store(group.densities, k, where(p > 0, cotangent, 0.0))
    _add_gradient_terms(inputs, group, operands.gradient_terms)
    if DIMENSION == 0:
        if operands.y_gradient.channels:
            touch_columns(operands.y_gradient, item, group.part, group.columns)
        for k, j in enumerate(group.columns):
            cotangents = load(group.densities, k)
            lanes = (bitmask(abs(cotangents) <= 0) ^ ALL_LANES) & bitmask(a > 0) if len(operands.x_gradient) else 0
            while lanes:
                lane, lanes = lowest_bit(lanes), lanes & (lanes - 1)
                _add_pair_gradient(group, operands, lane, j, group.densities[k * WIDTH + lane])


def _add_pair_gradient(group: RowGroup, operands: VjpOperands, lane: int, j: int, cotangent: float) -> None:
    """Add G_ij ∂C_ij/∂x_i to x_i's gradient and subtract it from y_j's, or store G_ij if there are no points."""
    item, i = group.item, group.number * WIDTH + lane
    if len(operands.x) == 0:
        operands.x_gradient[item, i, j] = cotangent
        return
    cost = broadcast(group.x[np.int64(j) * WIDTH + lane])
    x, y, x_gradient = operands.x[item, i], operands.y[item, j], operands.x_gradient[item, i]
    y_gradient = operands.y_gradient.partial[item, group.part][j * len(x) :]
    for tile in range(len(x) // WIDTH):
        term = cotangent * metric.gradient(load(x, tile) - load(y, tile), cost)
        store(x_gradient, tile, load(x_gradient, tile) + term)
        if operands.y_gradient.channels:
            store(y_gradient, tile, load(y_gradient, tile) - term)


def _add_gradient_terms(inputs: PassInputs, group: RowGroup, gradient_terms: GradientTerms) -> None:
    """Add a group's share to the `GradientTerms` of the cotangent, which must have been stored over its densities."""
    x, y = group.x, inputs.y[group.item]
    columns, quads = gradient_terms.columns.partial[group.item, group.part], DIMENSION // 4 + 1
    touch_columns(gradient_terms.columns, group.item, group.part, group.columns)
    for quad in range(quads):
        first = 4 * quad
        sums = broadcast(0.0), broadcast(0.0), broadcast(0.0), broadcast(0.0)
        for k, j in enumerate(group.columns):
            cotangent = load(group.densities, k)
            one = cotangent * _channel_factor(x, y, j, first)
            two = cotangent * _channel_factor(x, y, j, first + 1)
            three = cotangent * _channel_factor(x, y, j, first + 2)
            four = cotangent * _channel_factor(x, y, j, first + 3)
            sums = sums[0] + one, sums[1] + two, sums[2] + three, sums[3] + four
            add_lane_sums(columns, j * quads + quad, one, two, three, four)
        for k in range(4):
            store(gradient_terms.rows[group.item, first + k], group.number, sums[k])


def _channel_factor(x: np.ndarray, y: np.ndarray, j: int, channel: int) -> Lanes:
    """Return what a channel of `GradientTerms` multiplies G_ij by: ∂C_ij/∂x_ik for channel k + 1, and otherwise 1."""
    if channel == 0 or channel > DIMENSION:
        return broadcast(1.0)
    return metric.gradient(load(x, channel - 1) - y[channel - 1, j], costs(x, y, j))


class EntryArrays(NamedTuple):
    """The results of `Backend.entries`."""

    places: np.ndarray  # (B, n): where each row's entries go; the pass advances it past them
    columns: np.ndarray  # (E,); if it is empty, the entries are only counted
    exponents: np.ndarray  # (E,)


def list_entries(inputs: PassInputs, group: RowGroup, operands: EntryArrays) -> None:
    """Write the column j and the exponent t_ij of every pair with a_i p_ij > 0, row by row."""
    weighted = bitmask(load(inputs.a[group.item], group.number) > 0)
    places = operands.places[group.item][group.number * WIDTH :]
    for k, j in enumerate(group.columns):
        lanes = bitmask(density(inputs, group, k) > 0) & weighted
        store(group.densities, k, exponent(group, k, group.z))
        while lanes:
            lane, lanes = lowest_bit(lanes), lanes & (lanes - 1)
            if len(operands.columns):
                operands.columns[places[lane]], operands.exponents[places[lane]] = j, group.densities[k * WIDTH + lane]
            places[lane] += 1
