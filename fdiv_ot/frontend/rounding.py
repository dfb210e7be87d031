"""Give a plan exact marginals at little cost."""

import torch

from ..assignment.leftover import leftover_plan
from ..core.coupling import Coupling, lacking, trimmed
from ..core.errors import refuse
from ..solver.optimum import Optimum
from .batch import Batch

# The shares of a plan that are given up, in turn, until forbidden pairs leave a way for what is left over.
RELEASED = 0.0, 1e-4, 1e-3, 1e-2, 1e-1, 1.0


def with_exact_marginals(plan: Coupling, batch: Batch, optimum: Optimum) -> Coupling:
    """Scale down the rows and columns that are too heavy, then send what rows still lack to near columns."""
    sides, problem = (batch.x, batch.y), optimum.problem
    a, b = (side.unsorted(side.weights.detach()) for side in sides)
    plan = trimmed(plan, a, b)
    supply, demand = (side.arranged(part) for side, part in zip(sides, lacking(plan, a, b), strict=True))
    sound = torch.ones_like(optimum.converged) if batch.nan_mask is None else batch.nan_mask == 0
    kept, added = torch.ones_like(a[:, 0]), []
    for item in sound.nonzero()[:, 0]:
        for share in RELEASED:
            left = supply[item].lerp(problem.a[item], share), demand[item].lerp(problem.b[item], share)
            if entries := leftover_plan(problem.cost, item, optimum.iterate.g[item], *left):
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
