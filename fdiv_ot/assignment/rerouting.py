"""Complete a plan on a sparse cost, by sending the missing mass along chains of the plan's own pairs where it can."""

import numpy as np
import torch
from torch import Tensor

from ..geometry.cost import Cost
from .host_cost import host
from .partial_plan import plan_with
from .paths import sent_cheaply
from .tuning import NEGLIGIBLE_MASS


def rerouted(cost: Cost, g: Tensor, masses: Tensor, lacking: tuple[Tensor, Tensor], b: Tensor) -> Tensor | None:
    """Return the masses (E,) of a feasible plan near the given one, for a batch of one, or None if there is none.

    `lacking` holds what its rows and its columns lack. The plan's pairs are free to use, so a search seldom leaves
    them, and the others have their reduced cost under g (m,). Rounding may overfill a column of weight b a little.
    """
    pattern = cost.pattern
    assert pattern is not None
    prices = cost.tensors[0] - pattern.spread(1, g)
    least = pattern.reduced(0, prices, "amin", np.inf).nan_to_num(posinf=0)
    used = masses > 0
    reduced = cost.with_tensors((prices - pattern.spread(0, least)).masked_fill(used, 0))
    entries = (host(each[used]) for each in (pattern.row, pattern.column, masses))
    plan = plan_with(host(lacking[0]), host(lacking[1] + NEGLIGIBLE_MASS * b), len(masses) + 1, *entries)
    if sent_cheaply(reduced, torch.zeros_like(g), plan).supply.sum() > NEGLIGIBLE_MASS:
        return None
    row, column, mass = (torch.from_numpy(part).to(g.device) for part in plan.entries())
    return torch.zeros_like(masses).index_put((pattern.find(torch.zeros_like(row), row, column),), mass)
