"""What all kernels share: how a program finds its work, and the costs and exponents of one tile of pairs.

A program owns TILE rows of one item and walks along the columns, or with BY_COLUMN owns columns and walks
along the rows. No two programs add to the same number, so results do not depend on their timing. Indices
have the shapes (TILE, 1) for the owned points and (1, TILE) for the walked ones.
"""

from typing import Any, NamedTuple

import triton.language as tl

from ...formulas import Values

# Chosen per kernel; see `compiler.kernel`.
phi: Any = None  # the divergence
metric: Any = None
MATRIX = False  # whether costs are read from a matrix
SKIPPING = False  # whether there is a floor, and so tiles to skip
BY_COLUMN = False

TILE = 32
INFINITY = float("inf")
# The row fields of an `Iterate`, in its order.
F, TOP, Z, MASS, SLOPE, CONJUGATE, COST = range(7)


class Pairs(NamedTuple):
    """What every kernel is given. It computes in the dtype of `g`, shared by `a`, `b`, `rows` and points."""

    x: Values  # (B, d, n); or the costs (B, n, m), in float64
    y: Values  # (B, d, m)
    a: Values  # (B, n)
    b: Values  # (B, m)
    g: Values  # (B, m); -inf where b is zero
    rows: Values  # (7, B, n)
    epsilon: Values  # (B, 1), float64
    live: Values  # (B, row tiles, column tiles): false where a tile has no pair above the floor
    # Numbers travel in tensors: Triton would round floats to float32, and rebuild for some integers.
    sizes: Values  # B, n, m, d and the three strides of `x`
    constants: Values  # the floor, the origin, 1 / ρ, the accuracy and the empty price


class Program(NamedTuple):
    item: Values
    tile: Values  # the number of the owned tile
    own: Values  # the owned points
    count: Values  # of the points on that side
    walked: Values  # the number of tiles to walk along
    items: Values
    n: Values
    m: Values
    d: Values
    inverse_epsilon: Values
    floor: Values


def locate(pairs: Pairs) -> Program:
    n, m = tl.load(pairs.sizes + 1).to(tl.int32), tl.load(pairs.sizes + 2).to(tl.int32)
    count, others = (m, n) if BY_COLUMN else (n, m)
    tiles = (count + TILE - 1) // TILE
    item, tile = (tl.program_id(0) // tiles).to(tl.int64), tl.program_id(0) % tiles
    return Program(
        item,
        tile,
        tile * TILE + tl.arange(0, TILE)[:, None],
        count,
        (others + TILE - 1) // TILE,
        tl.load(pairs.sizes),
        n,
        m,
        tl.load(pairs.sizes + 3).to(tl.int32),
        real(pairs, 1 / tl.load(pairs.epsilon + item)),
        real(pairs, tl.load(pairs.constants)),
    )


def real(pairs: Pairs, values: Values) -> Values:
    """In the precision of this launch."""
    return values.to(pairs.g.dtype.element_ty)


def filled(pairs: Pairs, value: float) -> Values:
    return tl.full((TILE, TILE), value, pairs.g.dtype.element_ty)


def across(values: Values) -> Values:
    """The sum along the walked side."""
    return tl.sum(values, 1, keep_dims=True)


def indices(at: Program, step: Values) -> tuple[Values, Values]:
    """The rows and the columns of the tile at that step of the walk."""
    others = step * TILE + tl.arange(0, TILE)[None, :]
    return (others, at.own) if BY_COLUMN else (at.own, others)


def mark_of(pairs: Pairs, at: Program, step: Values) -> Values:
    """The address of that tile's entry in `live`."""
    down, along = (step, at.tile) if BY_COLUMN else (at.tile, step)
    return pairs.live + (at.item * ((at.n + TILE - 1) // TILE) + down) * ((at.m + TILE - 1) // TILE) + along


def is_live(pairs: Pairs, at: Program, step: Values) -> Values:
    return tl.load(mark_of(pairs, at, step)) if SKIPPING else True


def read(array: Values, line: Values, count: Values, index: Values, beyond: float) -> Values:
    """From one line of a (lines, count) array, with `beyond` past its end."""
    return tl.load(array + line * count + index, index < count, beyond)


def write(array: Values, line: Values, at: Program, values: Values) -> None:
    """To the owned points of one line."""
    tl.store(array + line * at.count + at.own, values, at.own < at.count)


def add(array: Values, line: Values, at: Program, values: Values) -> None:
    """Likewise, adding. It is atomic only to spare a barrier: each address has one writer."""
    tl.atomic_add(array + line * at.count + at.own, values, at.own < at.count, sem="relaxed")


def row_field(pairs: Pairs, at: Program, field: int, rows: Values, beyond: float) -> Values:
    return read(pairs.rows, field * at.items + at.item, at.n, rows, beyond)


def differences(pairs: Pairs, at: Program, rows: Values, columns: Values, axis: Values) -> Values:
    line = at.item * at.d + axis
    return read(pairs.x, line, at.n, rows, 0.0) - read(pairs.y, line, at.m, columns, 0.0)


def costs(pairs: Pairs, at: Program, rows: Values, columns: Values) -> Values:
    if MATRIX:
        start = pairs.x + at.item * tl.load(pairs.sizes + 4)
        places = start + rows * tl.load(pairs.sizes + 5) + columns * tl.load(pairs.sizes + 6)
        cost = real(pairs, tl.load(places, (rows < at.n) & (columns < at.m), 0.0))
    else:
        terms = filled(pairs, 0.0)
        for axis in range(at.d):
            terms += metric.term(differences(pairs, at, rows, columns, axis))
        cost = metric.finish(terms)
    return cost


def heights(pairs: Pairs, at: Program, columns: Values, cost: Values) -> Values:
    return read(pairs.g, at.item, at.m, columns, -INFINITY) - cost


def exponents(at: Program, height: Values, top: Values, z: Values) -> Values:
    # A top that was found in other arithmetic may be a little low, which must not lead past a pole.
    return tl.where(height > top, 0.0, height - top) * at.inverse_epsilon + z


def measure(pairs: Pairs, at: Program, rows: Values, columns: Values) -> tuple[Values, Values]:
    """A tile's costs, and its exponents at the iterate. Those are -inf beyond either side's end."""
    cost = costs(pairs, at, rows, columns)
    top, z = row_field(pairs, at, TOP, rows, 0.0), row_field(pairs, at, Z, rows, -INFINITY)
    return cost, exponents(at, heights(pairs, at, columns, cost), top, z)


def densities(at: Program, t: Values) -> tuple[Values, Values]:
    """`Problem.densities`."""
    p = phi.density(t)
    return tl.where(t > at.floor, p, 0.0), tl.where(t > at.floor, phi.slope(t, p), 0.0)


def highest(values: Values, columns: Values, at: Program) -> tuple[Values, Values]:
    """Each row's largest value, and the first of `columns` that has it."""
    value = tl.max(values, 1, keep_dims=True)
    return value, tl.min(tl.where(values == value, columns, at.m), 1, keep_dims=True)
