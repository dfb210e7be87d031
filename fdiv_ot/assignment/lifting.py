"""Raise the potentials of the columns that have received nothing, until some row finds each as cheap as its own.

Where many costs are tied, a search would otherwise cross all the ties before it came to such a column.
"""

import math

import numpy as np

from ..backends.numba.compiler import built_with
from .cheapest import Finder
from .host_cost import cost_at
from .shipments import Shipments


@built_with(forceinline=False)
def lift(finder: Finder, plan: Shipments, floors: np.ndarray, most: int) -> bool:
    """Unless there are more than `most` such columns. The rows' `floors` and the tree are kept true."""
    costs, free, count = finder.costs, finder.found, 0
    for column in range(len(costs.g)):
        if plan.first[column] < 0:
            free[count] = column
            count += 1
    if count > most:
        return False
    for column in free[:count]:
        highest = math.inf
        for entry in range(len(plan.mass)):
            if plan.mass[entry] > 0:
                paid = plan.cost[entry] - costs.g[plan.column[entry]]
                highest = min(highest, cost_at(costs, plan.row[entry], column) - paid)
        if highest < math.inf:
            costs.g[column] = highest
    for row in range(len(floors)):
        for column in free[:count]:
            floors[row] = min(floors[row], cost_at(costs, row, column) - costs.g[column])
    finder.credit[0] = 0
    return True
