"""Transport greedily: each row in turn sends its supply to the cheapest columns that still have demand."""

import math

import numpy as np
from torch import Tensor

from ..geometry.cost import Cost
from .cheapest import ColumnIndex, find_cheapest, index_of, shuffled
from .host_cost import host_cost, kernel_for
from .partial_plan import PartialPlan, add, empty_plan
from .tuning import GREEDY_ROWS_PER_CALL, GREEDY_WIDENING, GREEDY_WIDTH


def greedy_plan(cost: Cost, g: Tensor, supply: np.ndarray, demand: np.ndarray) -> PartialPlan:
    """Return a greedy plan between `supply` (n,) and `demand` (m,), for a batch of one, at the prices C_ij - g_j.

    Every entry uses up a row or a column, so there are fewer than n + m. Forbidden pairs may leave supply unsent.
    """
    index, order = index_of(host_cost(cost, g)), shuffled(len(supply))
    plan = empty_plan(supply, demand, len(supply) + len(demand))
    for start in range(0, len(order), GREEDY_ROWS_PER_CALL):
        kernel_for(cost, _send)(index, plan, order[start : start + GREEDY_ROWS_PER_CALL])
    return plan


def _send(index: ColumnIndex, plan: PartialPlan, rows: np.ndarray) -> None:
    """Send the supply of each of the `rows`. A full column gets the potential -inf, so that no query finds it."""
    for row in rows:
        width, floor = GREEDY_WIDTH, 0.0
        while plan.supply[row] > 0 and floor < math.inf:
            count, floor = find_cheapest(index, row, width)
            width *= GREEDY_WIDENING
            for column in index.found[:count]:
                mass = min(plan.supply[row], plan.demand[column])
                if mass > 0:
                    add(plan, row, column, 0.0, mass)
                    plan.supply[row] -= mass
                    plan.demand[column] -= mass
                if plan.demand[column] == 0:
                    index.costs.g[column] = -math.inf
