"""The work on vectors in one trial of the line search: move g before the transform, and sum the residuals after it.

Each function takes one block of nodes, (BLOCK,). The terms that are summed are those of `core.residuals`.
"""

import triton.language as tl

from ...core.penalty import target_mass
from ...core.residuals import RowSums, column_terms, row_terms
from ...formulas import Values, where
from .item import (
    Item,
    Nodes,
    add_to_totals,
    ceil_div,
    field_pointer,
    nodes_below,
    parameter,
    read,
    read_scalars,
    scalar,
    weight_of,
    write,
    write_zeros,
)
from .layout import (
    BEST_PROFIT,
    BLOCK_DEFICIT,
    CEILING,
    COLUMN_INVERSE_RHO,
    CONJUGATE,
    COST,
    EPSILON,
    FRAME_BEST_PROFIT,
    IS_OUTLIER,
    MASS,
    MOVE_COST,
    NEIGHBOUR_COST,
    POTENTIAL,
    PRODUCT,
    ROW_INVERSE_RHO,
    ROW_SUMS,
    ROW_SUMS_SIZE,
    SCHUR,
    SLOPE,
    SOLUTION,
    SPAN,
    START_POTENTIAL,
    STEP_SCALE,
    TRANSFORM_TOL,
    Z,
)
from .pairs import prepare_candidates
from .variant import BLOCK, phi

FLOAT32_ROUNDING = 2.0**-24
# The totals of `sum_row_terms` are the `RowSums`, and then this one.
NOISE_TOTAL = ROW_SUMS_SIZE


def deficit_of(item: Item, columns: Nodes) -> Values:
    """Return the columns' target masses less their actual masses, both divided by their weights."""
    return target_mass(read(item, POTENTIAL, columns), parameter(item, COLUMN_INVERSE_RHO)) - read(item, MASS, columns)


def move_potential(item: Item, columns: Nodes) -> None:
    """Set g = start + scale · v for the `TrialStep`, and zero the column sums that the transform adds to."""
    v = read(item, SOLUTION, columns)
    scale = scalar(item, STEP_SCALE)
    g = read(item, START_POTENTIAL, columns) + where(scale > 0, scale * v, 0.0)
    write(item, POTENTIAL, columns, g)
    prepare_candidates(item, columns, g)
    for field in range(MASS, SCHUR + 1):
        write_zeros(item, field, columns)


def sum_row_terms(item: Item, rows: Nodes) -> None:
    """Add the rows' `RowSums` to the totals, and how far rounding their profits to float32 would move the dual.

    The rows' product is zeroed here, a phase before the columns' links may add to it.
    """
    a, peak_density = weight_of(item, rows), phi.density(read(item, Z, rows))
    fields = read(item, POTENTIAL, rows), read(item, BEST_PROFIT, rows), peak_density
    sums = read(item, MASS, rows), read(item, SLOPE, rows), read(item, CONJUGATE, rows), read(item, COST, rows)
    inverse_rho, ceiling = parameter(item, ROW_INVERSE_RHO), parameter(item, CEILING)
    add_to_totals(item, 0, rows, row_terms(a, fields + sums, scalar(item, EPSILON), inverse_rho, ceiling))
    profit_size = tl.abs(read(item, FRAME_BEST_PROFIT, rows)) + read(item, SPAN, rows)
    add_to_totals(item, NOISE_TOTAL, rows, (FLOAT32_ROUNDING * a * read(item, MASS, rows) * profit_size,))
    write_zeros(item, PRODUCT, rows)


def sum_block_deficit(item: Item, columns: Nodes, first: Values) -> None:
    """Store the block's Σ b · deficit at its `first` column, for the running sum in `sum_column_terms`."""
    tl.store(field_pointer(item, BLOCK_DEFICIT) + first, tl.sum(weight_of(item, columns) * deficit_of(item, columns)))


def sum_column_terms(item: Item, columns: Nodes, first: Values) -> None:
    """Add the `ColumnSums` of the block that begins at the node `first` to the totals. No column has slack."""
    b, earlier_blocks = weight_of(item, columns), (first - item.n) // BLOCK
    running_deficit = tl.cumsum(b * deficit_of(item, columns), 0)
    for k in range(ceil_div(earlier_blocks, BLOCK)):
        blocks = nodes_below(k * BLOCK + tl.arange(0, BLOCK), earlier_blocks)
        block_deficits = field_pointer(item, BLOCK_DEFICIT) + item.n + blocks.index * BLOCK
        running_deficit += tl.sum(tl.load(block_deficits, blocks.mask, 0.0))
    g = read(item, POTENTIAL, columns)
    sums = read(item, MASS, columns), read(item, SLOPE, columns), read(item, SCHUR, columns)
    move_cost, neighbour_cost = read(item, MOVE_COST, columns), read(item, NEIGHBOUR_COST, columns)
    sensitivity = move_cost, neighbour_cost, read(item, IS_OUTLIER, columns), 0 * b
    rows, inverse_rho = RowSums(*read_scalars(item, ROW_SUMS, ROW_SUMS_SIZE)), parameter(item, COLUMN_INVERSE_RHO)
    terms = column_terms(
        b,
        fields=(g,) + sums + (running_deficit, 0 * b, 0 * b),
        sensitivity=sensitivity,
        rows=rows,
        inverse_rho=inverse_rho,
        both_inverse_rho=inverse_rho + parameter(item, ROW_INVERSE_RHO),
        transform_tol=parameter(item, TRANSFORM_TOL),
        epsilon=scalar(item, EPSILON),
    )
    add_to_totals(item, 0, columns, terms)
