"""The tasks of a descent, which `crew` shares out."""

import numpy as np

from .compiler import built_with
from .job import COLUMN_MASS, Job
from .lanes import load, spread, store, total
from .references import copied
from .sums import BLOCK, add_up, blocks_of, reopen, unmark
from .walk import groups_of, walk_part

task = built_with(no_cpython_wrapper=True)


@task
def transform_part(job: Job, thread: int, tickets: np.ndarray, item: int, part: int) -> None:
    unmark(job.transform.columns, item, part)
    unmark(job.transform.flows.columns, item, part)
    walk_part(thread, tickets, copied(job.pairs), job.scratch, copied(job.transform), item, part)


@task
def add_columns(job: Job, thread: int, tickets: np.ndarray, item: int, piece: int) -> None:
    sums, columns = job.transform.columns, job.columns
    add_up(sums, item, piece)
    if job.transform.pulling[item]:
        add_up(job.transform.flows.columns, item, piece)
    first, last = blocks_of(sums, piece)
    for field in range(3):
        values, totals = columns[COLUMN_MASS + field, item], sums.totals[item][field:]
        for j in range(np.uint64(first * BLOCK), np.uint64(min(last * BLOCK, len(values)))):
            values[j] = totals[np.uint64(4) * j]


@task
def multiply_part(job: Job, thread: int, tickets: np.ndarray, item: int, part: int) -> None:
    """The trip on the slopes that the last transform stored."""
    slopes, trip, (start, stop) = job.transform.slopes, job.trip, groups_of(job.pairs, part)
    columns, values, v, back = slopes.columns[item], slopes.values[item], trip.v[item], trip.back.parts[item, part]
    reopen(trip.back, item, part)
    for group in range(start, stop):
        first, last = np.uint64(slopes.spans[item, group, 0]), np.uint64(slopes.spans[item, group, 1])
        there = spread(0.0)
        for place in range(first, last):
            there += load(values, place) * v[columns[place]]
        store(trip.there[item], group, there)
        u = (there + load(trip.offset[item], group)) * load(trip.scale[item], group)
        for place in range(first, last):
            back[columns[place]] += total(u * load(values, place))


@task
def recompute_part(job: Job, thread: int, tickets: np.ndarray, item: int, part: int) -> None:
    """The trip on slopes that were too many to store."""
    unmark(job.trip.back, item, part)
    walk_part(thread, tickets, copied(job.pairs), job.scratch, copied(job.trip), item, part)


@task
def add_product(job: Job, thread: int, tickets: np.ndarray, item: int, piece: int) -> None:
    add_up(job.trip.back, item, piece)


@task
def link_part(job: Job, thread: int, tickets: np.ndarray, item: int, part: int) -> None:
    """The rows' parts come first, and then the columns'."""
    parts = job.care.rows.pairs.parts
    side, part = (job.care.rows, part) if part < parts else (job.care.columns, part - parts)
    walk_part(thread, tickets, copied(side.pairs), side.scratch, copied(side.links), item, part)
