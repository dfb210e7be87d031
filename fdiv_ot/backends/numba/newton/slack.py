"""The capped columns of a partial problem within the descent's kernel. `core.partial` defines the terms."""

import math

import numpy as np

from ....core.partial import column_slack, error_share, is_capped, price_change
from ....core.residuals import SLOPE_ROUNDING, Residuals
from ..compiler import built_with
from ..runtime.lanes import WIDTH, Lanes, broadcast, lane_max, lane_sum, load, maximum, minimum, store, where
from .job import COLUMN_MASS, COLUMN_SCHUR, DIAGONAL, G_AT_START, IS_CAPPED, PROXIMAL_WEIGHT, SLACK, SOLUTION, G, Job

PEAK_EXCESS = Residuals._fields.index("peak_excess")


def carried(job: Job, item: int, tile: int) -> Lanes:
    """Return the masses of a tile of columns, with the part that the proximal term stands for."""
    columns = job.columns
    rise = load(columns[G, item], tile) - load(columns[G_AT_START, item], tile)
    return load(columns[COLUMN_MASS, item], tile) + load(columns[PROXIMAL_WEIGHT, item], tile) * rise


@built_with(forceinline=False)
def find_slack(job: Job, item: int, spare: float) -> None:
    """Fill in IS_CAPPED and SLACK after a transform, as `geometry.slack.deficits_of` does."""
    b, g, marks = job.inputs.b[item], job.inputs.g[item], job.columns[IS_CAPPED, item]
    tiles, highest, least = len(b) // WIDTH, broadcast(-math.inf), broadcast(math.inf)
    for tile in range(tiles):
        highest = maximum(highest, load(g, tile))
    price = lane_max(highest)
    for tile in range(tiles):
        least = where(load(g, tile) >= price, minimum(least, carried(job, item, tile)), least)
    least, room, shares = broadcast(-lane_max(-least)), broadcast(0.0), broadcast(0.0)
    for tile in range(tiles):
        mass = carried(job, item, tile)
        store(marks, tile, where(is_capped(load(b, tile), load(g, tile), mass, price, least), 1.0, 0.0))
        room += load(marks, tile) * load(b, tile) * (1 - mass)
        shares += load(marks, tile) * load(b, tile) * error_share(mass)
    shortage = (lane_sum(room) - spare) / lane_sum(shares)
    for tile in range(tiles):
        store(job.columns[SLACK, item], tile, load(marks, tile) * column_slack(carried(job, item, tile), shortage))


def add_price_change(job: Job, item: int, epsilon: float, next_epsilon: float) -> None:
    """Add `price_change` to the step, which is ε times the vector SOLUTION."""
    step, change = job.vectors[SOLUTION, item], price_change(job.residuals[item, PEAK_EXCESS], epsilon, next_epsilon)
    for tile in range(len(step) // WIDTH):
        store(step, tile, load(step, tile) + change / epsilon)


def first_capped(job: Job, item: int) -> int:
    """Return the index of a capped column, or -1."""
    marks = job.columns[IS_CAPPED, item]
    for j in range(len(marks)):
        if marks[j] > 0:
            return j
    return -1


def capped_sum(job: Job, item: int, values: np.ndarray) -> float:
    marks, total = job.columns[IS_CAPPED, item], broadcast(0.0)
    for tile in range(len(marks) // WIDTH):
        total += load(marks, tile) * load(values, tile)
    return lane_sum(total)


@built_with(forceinline=False)
def pool_residual(job: Job, item: int, residual: np.ndarray) -> None:
    """Spread the capped columns' residuals over them by weight. Only their sum counts, since they move together."""
    b, marks = job.inputs.b[item], job.columns[IS_CAPPED, item]
    mean = capped_sum(job, item, residual) / capped_sum(job, item, b)
    for tile in range(len(marks) // WIDTH):
        store(residual, tile, where(load(marks, tile) > 0, mean * load(b, tile), load(residual, tile)))


@built_with(forceinline=False)
def precondition_capped(job: Job, item: int, residual: np.ndarray, result: np.ndarray) -> None:
    """Give all capped columns one preconditioned residual: the sum of theirs over that of the Schur diagonal."""
    b, marks, diagonal = job.inputs.b[item], job.columns[IS_CAPPED, item], broadcast(0.0)
    for tile in range(len(marks) // WIDTH):
        eliminated = (1 - SLOPE_ROUNDING) * load(b, tile) * load(b, tile) * load(job.columns[COLUMN_SCHUR, item], tile)
        diagonal += load(marks, tile) * (load(job.vectors[DIAGONAL, item], tile) - eliminated)
    shared = capped_sum(job, item, residual) / lane_sum(diagonal)
    for tile in range(len(marks) // WIDTH):
        store(result, tile, where(load(marks, tile) > 0, shared, load(result, tile)))
