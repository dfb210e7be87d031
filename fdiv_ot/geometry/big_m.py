"""Recognise the large finite costs that stand in for forbidden pairs."""

import math

import torch
from torch import Tensor

from .problem import Problem

# Stand-ins lie within a factor ALIKE of each other, and GAP times above every lower cost.
ALIKE = 4.0
GAP = 300.0
SAMPLED_COSTS = 1024


def stand_in_level(problem: Problem, cheapest: Tensor) -> Tensor:
    """(B, 1): the finite costs from here up look like stand-ins; inf if none do.

    They are sought among a sample of the costs and the `cheapest` of each row, and of each column, which are none.
    """
    (costs,), ranks = problem.cost.tensors, problem.ranks
    _, n, m = costs.shape
    places = torch.arange(min(SAMPLED_COSTS, n * m), device=costs.device) * 1_000_003 % (n * m)
    rows, columns = cheapest.where(problem.a > 0, 0), ranks.gather(costs.amin(1, True)).amin(1)
    needed = (
        torch.cat([ranks.gather(rows), columns.where(problem.b > 0, 0)], 1).nan_to_num(posinf=0).abs().amax(1, True)
    )
    highest = costs.amax((1, 2))[:, None]
    if highest.isposinf().any():
        highest = costs.nan_to_num(posinf=0).amax((1, 2))[:, None]
    sample = ranks.gather(torch.cat([costs[:, places // m, places % m], highest], 1)).nan_to_num(posinf=0)
    level = torch.full_like(needed, math.inf)
    while True:
        top = sample.where(sample < level, 0).amax(1, True)
        rest = sample.abs().where(sample < top / ALIKE, 0).amax(1, True).maximum(needed)
        found = (rest > 0) & (top > GAP * rest)
        if not found.any():
            return level
        level = (top / ALIKE).where(found, level)
