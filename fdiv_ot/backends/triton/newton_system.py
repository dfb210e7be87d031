"""Set up the Newton system of a step, and do the work on vectors and pairs of preconditioned conjugate gradients.

    S v = b · deficit,    S = diag(D) - diag(b) Wᵀ diag(row_scale) W diag(b)

This is a `LinearSystem`, and the full step in g is ε v. In a secant step, W includes the links' extra slopes. With the
residual r, the preconditioner M and the direction p, an iteration has three phases:

    CG_DIRECTION    p = M⁻¹ r + β p
    CG_MATVEC       u = row_scale · W (b p), and Wᵀ u
    CG_UPDATE       v += α p,  r -= α S p,  and M⁻¹ r

`decisions` computes α and β from the phases' totals. All functions but `matvec_tile` take one block of nodes, (BLOCK,).
"""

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
    CG_COEFFICIENT,
    COLUMN_INVERSE_RHO,
    DIAGONAL,
    DIRECTION,
    EPSILON,
    IN_FLOAT32,
    LINK_SLOPE,
    MASS,
    OPERAND,
    POTENTIAL,
    PRECONDITIONED,
    PRODUCT,
    RESIDUAL,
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
    listed_tile,
    load_chunk,
    stored_exponent_map,
    sum_by_column,
    sum_by_row,
)
from .tuning import BLOCK, FLOAT32_DIAGONAL_SHIFT, LONG_RUN, RUN_GAIN, TILE
from .variant import BOX_AXES

# These number the totals of the phases.
RESIDUAL_L1, RESIDUAL_NORM = range(2)  # Σ |r| and rᵀ M⁻¹ r, after CG_SETUP and CG_UPDATE
CURVATURE = 0  # pᵀ D p after CG_DIRECTION, and pᵀ (D - S) p after CG_MATVEC
DERIVATIVE = 0  # after CG_FINISH


def _slope_with_links(item: Item, nodes: Nodes) -> Values:
    return read(item, SLOPE, nodes) + where(state_of(item).step_type == SECANT, read(item, LINK_SLOPE, nodes), 0.0)


def set_up_rows(item: Item, rows: Nodes) -> None:
    """Store row_scale = a / pivot, where the pivot is the row's slope plus the curvature of its marginal penalty."""
    slope = _slope_with_links(item, rows)
    pivot = slope + scalar(item, EPSILON) * parameter(item, ROW_INVERSE_RHO) * read(item, MASS, rows)
    write(item, ROW_SCALE, rows, where(pivot > 0, read(item, WEIGHT, rows) / pivot, 0.0))
    write_zeros(item, PRODUCT, rows)


def set_up_columns(item: Item, columns: Nodes) -> None:
    """Store D, the diagonal of S and the right-hand side, and start from v = 0.

    An averaging step needs no linear solve, so its v = relaxation · (f - g) / ε is stored at once.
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
    write(item, SOLUTION, columns, solution)
    write_zeros(item, DIRECTION, columns)
    write(item, RESIDUAL, columns, b * deficit)


def precondition(item: Item, columns: Nodes) -> None:
    """Store M⁻¹ r, and add Σ |r| and rᵀ M⁻¹ r to the totals.

    M⁻¹ is the Jacobi preconditioner. Where the cost has box bounds, consecutive columns are neighbours, and two coarse
    corrections over runs of them are added.
    """
    tl.debug_barrier()
    residual = where(columns.mask, read(item, RESIDUAL, columns), 0.0)
    diagonal = where(columns.mask, read(item, SCHUR_DIAGONAL, columns), 0.0)
    preconditioned = residual / diagonal
    if BOX_AXES > 0:
        preconditioned += _run_correction(residual, diagonal, TILE) + _run_correction(residual, diagonal, LONG_RUN)
    preconditioned = where(diagonal > 0, preconditioned, 0.0)
    write(item, PRECONDITIONED, columns, preconditioned)
    add_to_totals(item, RESIDUAL_L1, columns, (tl.abs(residual), residual * preconditioned))


def _run_correction(residual: Values, diagonal: Values, length: Values) -> Values:
    """Return RUN_GAIN · √length · Σ residual / Σ diagonal for each column, with sums over its run of `length`."""
    run_residual = tl.sum(tl.reshape(residual, (BLOCK // length, length)), 1, keep_dims=True)
    run_diagonal = tl.sum(tl.reshape(diagonal, (BLOCK // length, length)), 1, keep_dims=True)
    correction = run_residual / run_diagonal * (RUN_GAIN * length**0.5)
    return tl.reshape(tl.broadcast_to(correction, (BLOCK // length, length)), (BLOCK,))


def update_direction(item: Item, columns: Nodes, is_secant: Values) -> None:
    """Set p = M⁻¹ r + β p, make b p the operand of the next product, and add pᵀ D p to the totals."""
    direction = read(item, PRECONDITIONED, columns) + scalar(item, CG_COEFFICIENT) * read(item, DIRECTION, columns)
    operand = read(item, WEIGHT, columns) * direction
    write(item, DIRECTION, columns, direction)
    write(item, OPERAND, columns, operand)
    write_zeros(item, PRODUCT, columns)
    add_to_totals(item, CURVATURE, columns, (read(item, DIAGONAL, columns) * direction * direction,))
    if is_secant:
        scatter_over_links(item, columns, operand)


@noinline
def matvec_tile(item: Item, number: Values, is_secant: Values, dtype: Values) -> None:
    """Compute s = W · operand and u = (s + offset) · row_scale for a tile, and add Wᵀ u to the columns' product.

    The offset is what the rows' own product holds already. s is left in ROW_PRODUCT, u becomes the rows' operand, and
    Σ (s + offset) u is added to the totals. In a secant step, the rows' links take part in both products.
    """
    tile = listed_tile(item, number, number)
    exponents, sums = stored_exponent_map(item, tile, dtype), tl.zeros((TILE, chunk_size(dtype)), dtype)
    for first in range(0, tile.count, chunk_size(dtype)):
        pairs = load_chunk(item, tile, first, dtype)
        sums += densities(pairs, exponents)[2] * read(item, OPERAND, pairs.others).to(dtype)
    product = sum_by_row(sums) + read(item, PRODUCT, tile.own)
    if is_secant:
        product += gather_over_links(item, tile.own)
    u = tl.where(tile.own.mask, product * read(item, ROW_SCALE, tile.own), 0.0)
    write(item, ROW_PRODUCT, tile.own, sum_by_row(sums))
    write(item, OPERAND, tile.own, u)
    add_to_totals(item, CURVATURE, tile.own, (product * u,))
    if is_secant:
        scatter_over_links(item, tile.own, u)
    for first in range(0, tile.count, chunk_size(dtype)):
        pairs = load_chunk(item, tile, first, dtype)
        add_to(item, PRODUCT, pairs.others, sum_by_column(densities(pairs, exponents)[2] * u.to(dtype)))
    count_visits(item, tile, 2, dtype)


def clear_row_product(item: Item, rows: Nodes) -> None:
    """Zero the rows' product, to which the columns' links add in the next iteration of a secant step."""
    write_zeros(item, PRODUCT, rows)


def update_solution(item: Item, columns: Nodes, is_secant: Values) -> None:
    """Add α p to the solution, and take α S p off the residual."""
    direction, product = read(item, DIRECTION, columns), read(item, PRODUCT, columns)
    alpha = scalar(item, CG_COEFFICIENT)
    if is_secant:
        product += gather_over_links(item, columns)
    image = read(item, DIAGONAL, columns) * direction - read(item, WEIGHT, columns) * product
    write(item, SOLUTION, columns, read(item, SOLUTION, columns) + alpha * direction)
    write(item, RESIDUAL, columns, read(item, RESIDUAL, columns) - alpha * image)


def finish_solution(item: Item, columns: Nodes) -> None:
    """Add the dual's derivative along v to the totals."""
    gradient = read(item, WEIGHT, columns) * deficit_of(item, columns)
    add_to_totals(item, DERIVATIVE, columns, (gradient * read(item, SOLUTION, columns),))
