"""When ranks are quicker each by itself: every step that they share takes many exchanges."""

import math
from dataclasses import replace

from torch import Tensor

from ..backends import Backend
from ..core.indexing import along
from ..core.ranks import ALONE
from ..geometry.costs import Points
from ..geometry.problem import Problem
from ..geometry.scales import Scales
from .epsilon import epsilon_for

# Each rank works on all columns anyway. So sharing the rows saves little, unless there are more than ROWS_PER_COLUMN
# for each, or they hold more than about ROW_ENTRIES.
ROWS_PER_COLUMN = 4
ROW_ENTRIES = 256


def is_quicker_alone(backend: Backend, epsilon: Tensor, scales: Scales) -> bool:
    problem, ranks = backend.problem, backend.problem.ranks
    boxed = backend.skips_far_pairs and problem.cost.low_dimensional and problem.floor > -math.inf
    if ranks is ALONE or not boxed or ranks.span(problem.a)[1] > ROWS_PER_COLUMN * problem.cost.shape[2]:
        return False
    concentration = problem.counts[1] / ROW_ENTRIES
    sparse = (concentration < 2) | (epsilon <= epsilon_for(problem, scales.spread, concentration))
    return bool(ranks.agreed(sparse.all()))


def unshared(backend: Backend, problem: Problem) -> Problem:
    """With the rows of all ranks, in the backend's order."""
    assert isinstance(problem.cost, Points)
    x, a = problem.ranks.gather(problem.cost.x), problem.ranks.gather(problem.a)
    if (order := backend.order(x, a)) is not None:
        x, a = x.gather(1, along(order, x)), a.gather(1, order)
    return replace(problem, cost=problem.cost.with_tensors(x, problem.cost.y), a=a, ranks=ALONE)
