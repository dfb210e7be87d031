"""Quick transport: each row in turn sends to the cheapest columns that still have demand."""

import math

import numpy as np
from torch import Tensor

from ..geometry.cost import Cost
from .cheapest import Finder, find, finder_of, scrambled
from .host_cost import host_cost, kernel_for
from .shipments import Shipments, add, no_shipments

# Columns that a row looks at first. It looks at twice as many each time that they do not suffice.
FIRST_WIDTH = 4
# Rows for one call of the kernel, between which Python can be interrupted.
ROWS_PER_CALL = 1024


def greedy_plan(cost: Cost, g: Tensor, supply: np.ndarray, demand: np.ndarray) -> Shipments:
    """Every entry uses up a row or a column, so there are fewer than n + m. Forbidden pairs may leave supply unsent."""
    finder, order = finder_of(host_cost(cost, g)), scrambled(len(supply))
    plan = no_shipments(supply, demand, len(supply) + len(demand))
    for start in range(0, len(order), ROWS_PER_CALL):
        kernel_for(cost, _send)(finder, plan, order[start : start + ROWS_PER_CALL])
    return plan


def _send(finder: Finder, plan: Shipments, rows: np.ndarray) -> None:
    for row in rows:
        width, floor = FIRST_WIDTH, 0.0
        while plan.supply[row] > 0 and floor < math.inf:
            count, floor = find(finder, row, width)
            width *= 2
            for column in finder.found[:count]:
                mass = min(plan.supply[row], plan.demand[column])
                if mass > 0:
                    add(plan, row, column, 0.0, mass)
                    plan.supply[row] -= mass
                    plan.demand[column] -= mass
                if plan.demand[column] == 0:
                    finder.costs.g[column] = -math.inf
