"""Set up the Newton system of a step, and do the work on vectors and pairs of preconditioned conjugate gradients.

    S v = b · deficit,    S = diag(D) - diag(b) Wᵀ diag(row_scale) W diag(b)

This is a `LinearSystem`, and the full step in g is ε v. In a secant step, W includes the links' extra slopes.

The iteration is that of Chronopoulos and Gear (1989). It multiplies u = M⁻¹ r instead of the direction p, where r is
the residual and M the preconditioner, and gets S p by recurrence. So it needs two phases instead of three:

    CG_MATVEC       S u
    CG_UPDATE       p = u + β p,  S p = S u + β S p,  v += α p,  r -= α S p,  and the next u

`decisions` computes α and β from the phases' totals. All functions but `matvec_tile` take one block of nodes, (BLOCK,).
"""

from typing import NamedTuple

import triton.language as tl

from ...core.control import AVERAGING, SECANT
from ...core.newton import damping, relaxation
from ...core.penalty import target_mass
from ...core.residuals import SLOPE_ROUNDING
from ...core.tuning import DIAGONAL_SHIFT
from ...formulas import Values, maximum, where
from .compiler import noinline
from .item import (
    Item,
    Nodes,
    add_to,
    add_to_totals,
    criteria_of,
    parameter,
    read,
    residuals_of,
    scalar,
    state_of,
    write,
    write_zeros,
)
from .layout import (
    CG_ALPHA,
    CG_BETA,
    COLUMN_INVERSE_RHO,
    DIAGONAL,
    DIRECTION,
    EPSILON,
    IMAGE,
    IN_FLOAT32,
    LINK_SLOPE,
    MASS,
    OPERAND,
    POTENTIAL,
    PRECONDITIONED,
    PRODUCT,
    RESIDUAL,
    RIGHT_SIDE,
    ROW_INVERSE_RHO,
    ROW_PRODUCT,
    ROW_SCALE,
    SCHUR,
    SCHUR_DIAGONAL,
    SLOPE,
    SOLUTION,
    START_POTENTIAL,
    WEIGHT,
)
from .line_search import deficit_of
from .links import gather_over_links, scatter_over_links
from .pairs import (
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
from .tuning import FLOAT32_DIAGONAL_SHIFT, LONG_RUN, RUN_GAIN, SHORT_RUN
from .variant import BLOCK, BOX_AXES, TILE

# These are the totals of CG_SETUP and CG_UPDATE: Σ |r|, rᵀ u, uᵀ D u, and the dual's derivative along v over ε.
RESIDUAL_L1, RESIDUAL_NORM, DIAGONAL_CURVATURE, DERIVATIVE = range(4)
CURVATURE = 0  # the total of CG_MATVEC: uᵀ (D - S) u


class CgVectors(NamedTuple):
    """A block of the vectors that an iteration passes on to the next."""

    solution: Values
    residual: Values
    direction: Values
    image: Values  # S p


def _slope_with_links(item: Item, nodes: Nodes) -> Values:
    return read(item, SLOPE, nodes) + where(state_of(item).step_type == SECANT, read(item, LINK_SLOPE, nodes), 0.0)


def set_up_rows(item: Item, rows: Nodes) -> None:
    """Store row_scale = a / pivot, where the pivot is the row's slope plus the curvature of its marginal penalty."""
    slope = _slope_with_links(item, rows)
    pivot = slope + scalar(item, EPSILON) * parameter(item, ROW_INVERSE_RHO) * read(item, MASS, rows)
    write(item, ROW_SCALE, rows, where(pivot > 0, read(item, WEIGHT, rows) / pivot, 0.0))


def set_up_columns(item: Item, columns: Nodes) -> CgVectors:
    """Store D and the diagonal of S, and return the start v = 0, whose residual is the right-hand side.

    An averaging step needs no linear solve, so its v = relaxation · (f - g) / ε is returned at once.
    """
    b, g, deficit = read(item, WEIGHT, columns), read(item, POTENTIAL, columns), deficit_of(item, columns)
    state, epsilon, inverse_rho = state_of(item), scalar(item, EPSILON), parameter(item, COLUMN_INVERSE_RHO)
    penalty_curvature = epsilon * inverse_rho * target_mass(g, inverse_rho)
    shift = penalty_curvature + damping(state, residuals_of(item), criteria_of(item), epsilon, deficit)
    shift += where(scalar(item, IN_FLOAT32) > 0, FLOAT32_DIAGONAL_SHIFT, DIAGONAL_SHIFT) * read(item, SLOPE, columns)
    diagonal = b * (_slope_with_links(item, columns) + shift)
    schur_diagonal = diagonal - (1 - SLOPE_ROUNDING) * b * b * read(item, SCHUR, columns)
    solution = 0 * b
    if state.step_type == AVERAGING:
        same_rows = Nodes(columns.index - item.n, columns.mask)
        solution = relaxation(state) / epsilon * (read(item, POTENTIAL, same_rows) - g)
    write(item, START_POTENTIAL, columns, g)
    write(item, DIAGONAL, columns, diagonal)
    write(item, SCHUR_DIAGONAL, columns, maximum(schur_diagonal, 0.0))
    write(item, RIGHT_SIDE, columns, b * deficit)
    tl.debug_barrier()
    return CgVectors(solution, residual=b * deficit, direction=0 * b, image=0 * b)


def updated_vectors(item: Item, columns: Nodes, is_secant: Values) -> CgVectors:
    """Take the step of length α along the new direction."""
    alpha, beta, u = scalar(item, CG_ALPHA), scalar(item, CG_BETA), read(item, PRECONDITIONED, columns)
    solution, residual = read(item, SOLUTION, columns), read(item, RESIDUAL, columns)
    b, direction = read(item, WEIGHT, columns), u + beta * read(item, DIRECTION, columns)
    image = read(item, DIAGONAL, columns) * u - b * read(item, PRODUCT, columns) + beta * read(item, IMAGE, columns)
    if is_secant:
        image -= b * gather_over_links(item, columns)
    return CgVectors(solution + alpha * direction, residual - alpha * image, direction, image)


def prepare_iteration(item: Item, columns: Nodes, vectors: CgVectors, is_secant: Values) -> None:
    """Store the vectors and u = M⁻¹ r, make b u the operand of the next product, and add to the totals.

    M⁻¹ is the Jacobi preconditioner. Where the cost has box bounds, consecutive columns are neighbours, and two coarse
    corrections over runs of them are added.
    """
    b, diagonal, right = read(item, WEIGHT, columns), read(item, DIAGONAL, columns), read(item, RIGHT_SIDE, columns)
    residual = where(columns.mask, vectors.residual, 0.0)
    pivot = where(columns.mask, read(item, SCHUR_DIAGONAL, columns), 0.0)
    u = residual / pivot
    if BOX_AXES > 0:
        u += _run_correction(residual, pivot, SHORT_RUN) + _run_correction(residual, pivot, LONG_RUN)
    u = where(pivot > 0, u, 0.0)
    write(item, SOLUTION, columns, vectors.solution)
    write(item, RESIDUAL, columns, residual)
    write(item, DIRECTION, columns, vectors.direction)
    write(item, IMAGE, columns, vectors.image)
    write(item, PRECONDITIONED, columns, u)
    write(item, OPERAND, columns, b * u)
    write_zeros(item, PRODUCT, columns)
    if is_secant:
        scatter_over_links(item, columns, b * u)
    terms = tl.abs(residual), residual * u, diagonal * u * u, right * vectors.solution
    add_to_totals(item, RESIDUAL_L1, columns, terms)


def _run_correction(residual: Values, diagonal: Values, length: Values) -> Values:
    """Return RUN_GAIN · √length · Σ residual / Σ diagonal for each column, with sums over its run of `length`."""
    run_residual = tl.sum(tl.reshape(residual, (BLOCK // length, length)), 1, keep_dims=True)
    run_diagonal = tl.sum(tl.reshape(diagonal, (BLOCK // length, length)), 1, keep_dims=True)
    correction = run_residual / run_diagonal * (RUN_GAIN * length**0.5)
    return tl.reshape(tl.broadcast_to(correction, (BLOCK // length, length)), (BLOCK,))


@noinline
def matvec_tile(item: Item, number: Values, is_secant: Values, dtype: Values) -> None:
    """Compute s = W · operand and q = (s + offset) · row_scale for a tile, and add Wᵀ q to the columns' product.

    The offset is what the rows' own product holds, which is then zeroed. s is left in ROW_PRODUCT, q becomes the rows'
    operand, and Σ (s + offset) q is added to the totals. In a secant step, the rows' links take part in both products.
    """
    tile = tile_of(item, number, stored_list(item, number), dtype)
    exponents, sums = stored_exponent_map(item, tile, dtype), tl.zeros((TILE, chunk_size(dtype)), dtype)
    offset, row_scale = read(item, PRODUCT, tile.own), read(item, ROW_SCALE, tile.own)
    if is_secant:
        offset += gather_over_links(item, tile.own)
    for first in range(0, tile.candidates.count, chunk_size(dtype)):
        pairs = load_chunk(item, tile, first, dtype)
        sums = tl.fma(densities(pairs, exponents)[2], read(item, OPERAND, pairs.others).to(dtype), sums)
    product = sum_by_row(sums)
    q = tl.where(tile.own.mask, (product + offset) * row_scale, 0.0)
    write(item, ROW_PRODUCT, tile.own, product)
    write(item, OPERAND, tile.own, q)
    write_zeros(item, PRODUCT, tile.own)
    add_to_totals(item, CURVATURE, tile.own, ((product + offset) * q,))
    if is_secant:
        scatter_over_links(item, tile.own, q)
    operand = q.to(dtype)
    for first in range(0, tile.candidates.count, chunk_size(dtype)):
        pairs = load_chunk(item, tile, first, dtype)
        add_to(item, PRODUCT, pairs.others, sum_by_column(densities(pairs, exponents)[2] * operand))
    count_visits(item, tile, 2, dtype)
