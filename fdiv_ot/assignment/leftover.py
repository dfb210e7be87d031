"""Transport the mass that a nearly feasible plan has left over, to near columns and along allowed pairs only."""

import numpy as np
import torch
from torch import Tensor

from ..geometry.cost import Cost
from ..geometry.matrix import Matrix
from .duplicates import row_groups
from .greedy import greedy_plan
from .host_cost import host, part_of
from .partial_plan import PartialPlan
from .paths import cheapest_plan
from .tuning import ENTRIES_PER_POINT, JITTER, NEGLIGIBLE_MASS


def leftover_plan(whole: Cost, item: Tensor, g: Tensor, supply: Tensor, demand: Tensor) -> tuple[Tensor, ...]:
    """Return the rows, columns and masses of a plan for one item with the marginals `supply` (n,) and `demand` (m,).

    It is greedy where that succeeds, and otherwise optimal. The tuple is empty if forbidden pairs allow no plan.
    """
    rows, columns = supply.nonzero()[:, 0], demand.nonzero()[:, 0]
    if not len(rows) or not len(columns):
        return rows[:0], columns[:0], supply[:0]
    if whole.low_dimensional:  # the tree over the columns needs them in k-d order
        columns = columns[row_groups(part_of(whole, item, rows, columns).transposed()).order]
    cost, masses = part_of(whole, item, rows, columns), (host(supply[rows]), host(demand[columns]))
    plan = greedy_plan(cost, g[columns], *masses)
    if cost.is_stored and not _is_complete(plan):  # only stored costs can forbid a pair
        room = ENTRIES_PER_POINT * (len(rows) + len(columns))
        plan = cheapest_plan(_without_ties(cost), g[columns], *masses, room=room)
        if not _is_complete(plan):
            return ()
    row, column, mass = (torch.from_numpy(part).to(g.device) for part in plan.entries())
    return rows[row], columns[column], mass


def _without_ties(cost: Cost) -> Cost:
    """Add a little noise to the costs, in proportion to each cost and to a typical one."""
    values = host(cost.block(slice(None)))
    sizes = np.abs(values, where=np.isfinite(values), out=np.zeros_like(values))
    sizes += np.median(sizes[sizes > 0]) if sizes.any() else 1
    return Matrix(torch.from_numpy(values + JITTER * sizes * np.random.default_rng(0).random(sizes.shape)))


def _is_complete(plan: PartialPlan) -> bool:
    return min(plan.supply.sum(), plan.demand.sum()) <= NEGLIGIBLE_MASS
