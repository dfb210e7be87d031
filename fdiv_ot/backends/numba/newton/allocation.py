"""Allocate a `Job`. As in `passes.allocation`, Python and kernels share these functions."""

from typing import Any

import numpy as np

from ....core.links import LINKS
from ..passes.actions import TRANSFORM_CHANNELS, F, MatvecOperands, StoredSlopes, TransformOutputs
from ..passes.allocation import Sizes, new_accumulator, new_gradient_terms, new_links, new_scratch
from ..passes.sums import Accumulator
from ..passes.traversal import PassInputs, Scratch
from ..runtime.arrays import allocate, allocate_zeros
from ..runtime.lanes import WIDTH
from ..tuning import SLOPE_COLUMNS, SLOPE_COLUMNS_PER_GROUP, SPARSE_SLOPE_FACTOR
from .elimination import empty_factor
from .job import CG_VECTORS, Job, LinkSide, SecantArrays
from .system import CRITERIA_SIZE, RESIDUALS_SIZE, STATE_SIZE

Z_PLACE = PassInputs._fields.index("z")
AFTER_Z = Z_PLACE + 1


def slope_capacity(groups: int, width: int, is_sparse: bool) -> int:
    """Return `StoredSlopes.capacity`, given the number of groups in all items that are solved at the same time."""
    return min(width, SLOPE_COLUMNS_PER_GROUP * (SPARSE_SLOPE_FACTOR if is_sparse else 1) + SLOPE_COLUMNS // groups)


def new_transform(arena: Any, sizes: Sizes, rows: np.ndarray, slopes: np.ndarray, at_zero: float) -> TransformOutputs:
    """Allocate the outputs of a transform around their `rows` and the values of their stored `slopes`."""
    stored = StoredSlopes(
        spans=allocate_zeros(arena, (sizes.items, sizes.groups, 2), np.int64),
        columns=allocate(arena, (sizes.items, slopes.shape[1] // WIDTH), np.uint32),
        values=slopes,
        complete=allocate_zeros(arena, (sizes.items,), np.bool_),
        capacity=slopes.shape[1] // (sizes.groups * WIDTH),
    )
    return TransformOutputs(
        rows=rows,
        columns=new_accumulator(arena, sizes, TRANSFORM_CHANNELS),
        phi_at_zero=at_zero,
        slopes=stored,
        gradient_terms=new_gradient_terms(arena, sizes),
        wants_gradients=allocate_zeros(arena, (sizes.items,), np.bool_),
    )


def new_secant(
    arena: Any, inputs: PassInputs, scratch: Scratch, rows: np.ndarray, flipped: PassInputs, sizes: Sizes, leaders: int
) -> SecantArrays:
    """Allocate the arrays of secant steps, for so many threads that lead items.

    `rows` are those of the job's transform. `flipped` and `sizes` describe the transposed problem, whose z is g.
    """
    supply, demand = allocate(arena, inputs.a.shape, np.float64), allocate(arena, inputs.b.shape, np.float64)
    fields: Any = inputs[:Z_PLACE] + (rows[F],) + inputs[AFTER_Z:]  # noqa: RUF005, since Numba has no `_replace`
    at_f = PassInputs(*fields)
    nodes = supply.shape[1] + demand.shape[1]
    return SecantArrays(
        rows=LinkSide(inputs=at_f, scratch=scratch, links=new_links(arena, supply, demand)),
        columns=LinkSide(inputs=flipped, scratch=new_scratch(arena, sizes), links=new_links(arena, demand, supply)),
        factor=empty_factor(arena, leaders, nodes, LINKS * nodes),
    )


def new_job(
    arena: Any,
    sizes: Sizes,
    passes: tuple[PassInputs, Scratch, TransformOutputs, SecantArrays],
    columns: np.ndarray,
    pool: tuple[np.ndarray, np.ndarray],
    inverse_rho: float,
    dropped_mass: float,
) -> Job:
    """Allocate the rest of a job around what its `passes` take, its `columns`, and its slots and tasks."""
    (inputs, scratch, transform, secant), (slots, tasks), items = passes, pool, sizes.items
    product, of_rows = (
        new_accumulator(arena, sizes, 1),
        allocate_zeros(arena, (3, items, inputs.a.shape[1]), np.float64),
    )
    matvec = MatvecOperands(
        v=allocate(arena, inputs.b.shape, np.float64),
        offset=of_rows[0],
        scale=of_rows[1],
        row_product=of_rows[2],
        # It touches the same columns as the transform.
        column_product=Accumulator(transform.columns.touched, product.partial, product.totals, product.channels),
    )
    return Job(
        inputs=inputs,
        scratch=scratch,
        transform=transform,
        matvec=matvec,
        secant=secant,
        columns=columns,
        vectors=allocate(arena, (CG_VECTORS, items, sizes.width), np.float64),
        criteria=allocate_zeros(arena, (items, CRITERIA_SIZE), np.float64),
        states=allocate_zeros(arena, (items, STATE_SIZE), np.float64),
        residuals=allocate_zeros(arena, (items, RESIDUALS_SIZE), np.float64),
        running_sums=allocate_zeros(arena, (items, 16 * WIDTH), np.float64),
        work=allocate_zeros(arena, (items, 2), np.int64),
        solved=allocate_zeros(arena, (items,), np.bool_),
        slots=slots,
        tasks=tasks,
        inverse_rho=inverse_rho,
        dropped_mass=dropped_mass,
    )
