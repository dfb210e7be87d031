"""Raise the potentials of the columns that have received nothing, until some row finds each as cheap as its own.

Where many costs are tied, a search would otherwise cross all the ties before it came to such a column.
"""

import math

import numpy as np

from .cheapest import Finder
from .compiler import helper
from .pairs import cost_at
from .shipments import Shipments


@helper
def lift(finder: Finder, plan: Shipments, floors: np.ndarray, most: int) -> bool:
    """Unless there are more than `most` such columns. The rows' `floors` and the tree are kept true."""
    pairs, free, count = finder.pairs, finder.found, 0
    for column in range(len(pairs.g)):
        if plan.first[column] < 0:
            free[count] = column
            count += 1
    if count > most:
        return False
    for column in free[:count]:
        highest = math.inf
        for entry in range(len(plan.mass)):
            if plan.mass[entry] > 0:
                paid = plan.cost[entry] - pairs.g[plan.column[entry]]
                highest = min(highest, cost_at(pairs, plan.row[entry], column) - paid)
        if highest < math.inf:
            pairs.g[column] = highest
    for row in range(len(floors)):
        for column in free[:count]:
            floors[row] = min(floors[row], cost_at(pairs, row, column) - pairs.g[column])
    finder.credit[0] = 0
    return True
