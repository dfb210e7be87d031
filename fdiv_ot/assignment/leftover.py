"""Transport the mass that a nearly feasible plan has left over, to near columns and along allowed pairs only."""

import numpy as np
import torch
from torch import Tensor

from ..geometry.cost import Cost
from ..geometry.matrix import Matrix
from .copies import row_groups
from .greedy import greedy_plan
from .host_cost import host, part_of
from .paths import cheapest_plan
from .shipments import Shipments

# Mass up to this, of a total of 1, is rounding in the sums and may stay unsent.
NEGLIGIBLE_MASS = 1e-14
# Noise of this size, relative to the costs, breaks their ties. An optimal plan then has fewer than n + m entries.
JITTER = 1e-9


def leftover_plan(whole: Cost, item: Tensor, g: Tensor, supply: Tensor, demand: Tensor) -> tuple[Tensor, ...]:
    """Return the rows, columns and masses of a plan for one item with the marginals `supply` (n,) and `demand` (m,).

    It is greedy where that succeeds, and otherwise optimal. The tuple is empty if forbidden pairs allow no plan.
    """
    rows, columns = supply.nonzero()[:, 0], demand.nonzero()[:, 0]
    if not len(rows) or not len(columns):
        return rows[:0], columns[:0], supply[:0]
    if whole.low_dimensional:
        columns = columns[row_groups(part_of(whole, item, rows, columns).transposed()).order]
    cost, masses = part_of(whole, item, rows, columns), (host(supply[rows]), host(demand[columns]))
    plan = greedy_plan(cost, g[columns], *masses)
    if cost.is_stored and not _is_complete(plan):  # only stored costs can forbid a pair
        plan = cheapest_plan(_without_ties(cost), g[columns], *masses, room=2 * (len(rows) + len(columns)))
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


def _is_complete(plan: Shipments) -> bool:
    return min(plan.supply.sum(), plan.demand.sum()) <= NEGLIGIBLE_MASS
