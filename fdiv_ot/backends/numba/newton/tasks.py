"""The tasks that a descent shares among the threads of the worker pool. Each call does one part of one item."""

import numpy as np

from ..compiler import built_with
from ..passes.actions import TRANSFORM_CHANNELS
from ..passes.sums import BLOCK, blocks_of, clear_touched, reduce_piece, reset_part
from ..passes.traversal import groups_of, traverse_part
from ..runtime.lanes import broadcast, lane_sum, load, store
from ..runtime.references import dereference
from .job import COLUMN_MASS, Job

task = built_with(no_cpython_wrapper=True)


@task
def transform_part(job: Job, thread: int, counters: np.ndarray, item: int, part: int) -> None:
    """Compute the c-transform of g for one part of the rows, as in `actions.transform`."""
    reset_part(job.transform.columns, item, part)
    reset_part(job.transform.gradient_terms.columns, item, part)
    traverse_part(thread, counters, dereference(job.inputs), job.scratch, dereference(job.transform), item, part)


@task
def reduce_columns(job: Job, thread: int, counters: np.ndarray, item: int, piece: int) -> None:
    """Reduce one piece of a transform's column sums, and copy the totals to `job.columns`."""
    sums, columns = job.transform.columns, job.columns
    reduce_piece(sums, item, piece)
    if job.transform.wants_gradients[item]:
        reduce_piece(job.transform.gradient_terms.columns, item, piece)
    first, last = blocks_of(sums, piece)
    for field in range(3):
        values, totals = columns[COLUMN_MASS + field, item], sums.totals[item][field:]
        for j in range(np.uint64(first * BLOCK), np.uint64(min(last * BLOCK, len(values)))):
            values[j] = totals[np.uint64(TRANSFORM_CHANNELS) * j]


@task
def matvec_part(job: Job, thread: int, counters: np.ndarray, item: int, part: int) -> None:
    """Compute s = W v and Wᵀ((s + offset) · scale) for one part of the rows, from the last transform's slopes."""
    slopes, matvec, (start, stop) = job.transform.slopes, job.matvec, groups_of(job.inputs, part)
    columns, values = slopes.columns[item], slopes.values[item]
    v, column_product = matvec.v[item], matvec.column_product.partial[item, part]
    clear_touched(matvec.column_product, item, part)
    for group in range(start, stop):
        first, last = np.uint64(slopes.spans[item, group, 0]), np.uint64(slopes.spans[item, group, 1])
        one = other = broadcast(0.0)  # Two sums take turns, so that no addition waits for the one before.
        for place in range(first, last):
            one, other = other, one + load(values, place) * v[columns[place]]
        row_product = one + other
        store(matvec.row_product[item], group, row_product)
        u = (row_product + load(matvec.offset[item], group)) * load(matvec.scale[item], group)
        for place in range(first, last):
            column_product[columns[place]] += lane_sum(u * load(values, place))


@task
def recomputed_matvec_part(job: Job, thread: int, counters: np.ndarray, item: int, part: int) -> None:
    """Compute s = W v and Wᵀ((s + offset) · scale) for one part of the rows, with the slopes computed again."""
    reset_part(job.matvec.column_product, item, part)
    traverse_part(thread, counters, dereference(job.inputs), job.scratch, dereference(job.matvec), item, part)


@task
def reduce_matvec(job: Job, thread: int, counters: np.ndarray, item: int, piece: int) -> None:
    """Reduce one piece of a matvec's column sums."""
    reduce_piece(job.matvec.column_product, item, piece)


@task
def link_part(job: Job, thread: int, counters: np.ndarray, item: int, part: int) -> None:
    """Find the links of one part of a side. The rows' parts are numbered first, and then the columns'."""
    parts = job.secant.rows.inputs.parts
    side, part = (job.secant.rows, part) if part < parts else (job.secant.columns, part - parts)
    traverse_part(thread, counters, dereference(side.inputs), side.scratch, dereference(side.links), item, part)
