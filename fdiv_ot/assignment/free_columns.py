"""Raise the potentials of the *free* columns, which have received nothing, as far as the plan stays optimal.

Where many costs are tied, a search would otherwise cross all the ties before it came to such a column.
"""

import math

import numpy as np

from ..backends.numba.compiler import built_with
from .cheapest import ColumnIndex
from .host_cost import cost_at
from .partial_plan import PartialPlan


@built_with(forceinline=False)
def raise_free_potentials(index: ColumnIndex, plan: PartialPlan, floors: np.ndarray, most: int) -> bool:
    """Set g_j = min_i C_ij - f_i on the free columns, over the rows i that have sent mass, each at the price f_i.

    The rows' `floors` are lowered to match. If more than `most` columns are free, do nothing and return False.
    """
    costs, free, count = index.costs, index.found, 0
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
                row_potential = plan.cost[entry] - costs.g[plan.column[entry]]
                highest = min(highest, cost_at(costs, plan.row[entry], column) - row_potential)
        if highest < math.inf:
            costs.g[column] = highest
    for row in range(len(floors)):
        for column in free[:count]:
            floors[row] = min(floors[row], cost_at(costs, row, column) - costs.g[column])
    index.until_refit[0] = 0  # the tree's bounds no longer hold, so the next query refits it
    return True
