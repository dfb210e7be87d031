"""Give a plan exact marginals at little cost."""

import numpy as np
import torch
from torch import Tensor

from ..assignment.copies import row_groups
from ..assignment.greedy import greedy_plan
from ..assignment.pairs import Pairs, host, pairs_of, part_of
from ..assignment.paths import cheapest_plan
from ..assignment.shipments import Shipments
from ..core.coupling import Coupling, lacking, trimmed
from ..geometry.costs import Cost, Matrix
from ..solver.optimum import Optimum
from .batch import Batch
from .checks import refuse

# The shares of a plan that are given up, in turn, until forbidden pairs leave a way for what is left over.
RELEASED = 0.0, 1e-4, 1e-3, 1e-2, 1e-1, 1.0
# Mass up to this, of a total of 1, is rounding in the sums and may stay unsent.
DUST = 1e-14
# Noise of this size, relative to the costs, breaks their ties. An optimal plan then has fewer than n + m entries.
JITTER = 1e-9


def with_exact_marginals(plan: Coupling, batch: Batch, optimum: Optimum) -> Coupling:
    """Scale down the rows and columns that are too heavy, then send what rows still lack to near columns."""
    sides, problem = (batch.x, batch.y), optimum.problem
    a, b = (side.unsorted(side.weights.detach()) for side in sides)
    plan = trimmed(plan, a, b)
    supply, demand = (side.arranged(part) for side, part in zip(sides, lacking(plan, a, b), strict=True))
    sound = torch.ones_like(optimum.converged) if batch.poison is None else batch.poison == 0
    kept, added = torch.ones_like(a[:, 0]), []
    for item in sound.nonzero()[:, 0]:
        for share in RELEASED:
            left = supply[item].lerp(problem.a[item], share), demand[item].lerp(problem.b[item], share)
            if entries := _paired(problem.cost, item, optimum.iterate.g[item], *left):
                break
        else:
            faulty = torch.arange(len(sound), device=sound.device) == item
            fault = "rounded() finds no coupling with exact marginals that avoids every forbidden pair"
            refuse(faulty, batch.shape, fault, "Allow more pairs, or use .plan.")
        row, column, mass = entries
        kept[item] = 1 - share
        added.append((item.expand_as(row), batch.x.user_index(item, row), batch.y.user_index(item, column), mass))
    parts = zip((*plan[:3], plan.mass * kept[plan.item]), *added, strict=True)
    item, row, column, mass = map(torch.cat, parts)
    return Coupling.collected(item, row, column, mass, plan.size)


def _paired(whole: Cost, item: Tensor, g: Tensor, supply: Tensor, demand: Tensor) -> tuple[Tensor, ...]:
    """Rows, columns and masses with these marginals; or nothing, if forbidden pairs allow none."""
    rows, columns = supply.nonzero()[:, 0], demand.nonzero()[:, 0]
    if not len(rows) or not len(columns):
        return rows[:0], columns[:0], supply[:0]
    if whole.low_dimensional:
        columns = columns[row_groups(part_of(whole, item, rows, columns).transposed()).order]
    cost, masses = part_of(whole, item, rows, columns), (host(supply[rows]), host(demand[columns]))
    plan = greedy_plan(pairs_of(cost, g[columns]), *masses)
    if isinstance(cost, Matrix) and not _complete(plan):
        plan = cheapest_plan(_untied(pairs_of(cost, g[columns])), *masses, room=2 * (len(rows) + len(columns)))
        if not _complete(plan):
            return ()
    row, column, mass = (torch.from_numpy(part).to(g.device) for part in plan.entries())
    return rows[row], columns[column], mass


def _untied(pairs: Pairs) -> Pairs:
    """Stored costs with a little noise, in proportion to each cost and to a typical one."""
    sizes = np.abs(pairs.x, where=np.isfinite(pairs.x), out=np.zeros_like(pairs.x))
    sizes += np.median(sizes[sizes > 0]) if sizes.any() else 1
    return pairs._replace(x=pairs.x + JITTER * sizes * np.random.default_rng(0).random(sizes.shape))


def _complete(plan: Shipments) -> bool:
    return min(plan.supply.sum(), plan.demand.sum()) <= DUST
