"""Round a plan onto exact marginals, at little extra cost.

The first half is the rounding of Altschuler, Weed and Rigollet (2017), which scales down the rows and then the columns
that are too heavy. They add the missing mass as a dense matrix of rank one. Here it is sent by a sparse plan instead,
which prefers cheap pairs and avoids forbidden ones.
"""

import torch

from ..assignment.leftover import completion
from ..core.coupling import Coupling, lacking, trimmed
from ..core.errors import refuse
from ..core.indexing import scatter
from ..solver.optimum import Optimum
from .batch import Batch


def with_exact_marginals(plan: Coupling, batch: Batch, optimum: Optimum) -> Coupling:
    """Return a coupling near `plan` whose marginals are the batch's weights. Both are in the user's order."""
    sides, problem = (batch.x, batch.y), optimum.problem
    a, b = (side.unsorted(side.weights.detach()) for side in sides)
    plan = trimmed(plan, a, b)
    supply, demand = (side.arranged(part) for side, part in zip(sides, lacking(plan, a, b), strict=True))
    finite = torch.ones_like(optimum.converged) if batch.nan_mask is None else batch.nan_mask == 0
    kept, added = torch.ones_like(a[:, 0]), []
    rows, columns = batch.x.solver_index(plan.item, plan.row), batch.y.solver_index(plan.item, plan.column)
    solved = plan._replace(row=rows, column=columns)
    costs = scatter(plan.mass * problem.cost.exactly_at(plan.item, rows, columns), plan.item, kept).tolist()
    for item in finite.nonzero()[:, 0]:
        found = completion(problem, int(item), optimum.iterate.g[item], supply[item], demand[item], costs[item], solved)
        if found is None:
            faulty = torch.arange(len(finite), device=finite.device) == item
            fault = "rounded() finds no coupling with exact marginals that avoids every forbidden pair"
            refuse(faulty, batch.shape, fault, "Allow more pairs, or use .plan.")
        else:
            row, column = batch.x.user_index(item, found.row), batch.y.user_index(item, found.column)
            kept[item] = found.kept
            added.append((item.expand_as(row), row, column, found.mass))
    parts = zip((*plan[:3], plan.mass * kept[plan.item]), *added, strict=True)
    item, row, column, mass = map(torch.cat, parts)
    return Coupling.collected(item, row, column, mass, plan.size)
