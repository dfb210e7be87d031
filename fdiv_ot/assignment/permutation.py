"""An optimal one-to-one assignment for each item of a solved batch."""

import numpy as np
import torch
from torch import Tensor

from ..batch import Batch
from ..checks import refuse
from ..costs import Cost
from ..solver.optimum import Optimum
from .copies import row_groups
from .pairs import host, pairs_of, part_of
from .paths import cheapest_plan

# Weights that differ by less than this share count as equal: a few roundings in float32.
WEIGHT_SLACK = 1e-6


def optimal_permutation(batch: Batch, optimum: Optimum) -> Tensor:
    """(B, n), in the user's order: each row's column, or -1 on padding and in items with non-finite input."""
    problem = optimum.problem
    sound = torch.ones_like(optimum.converged) if batch.poison is None else batch.poison == 0
    _check(batch, sound)
    result = torch.full_like(problem.a, -1, dtype=torch.int64)
    for item in sound.nonzero()[:, 0]:
        rows, columns = (weights[item].nonzero()[:, 0] for weights in (problem.a, problem.b))
        partners = _assigned(part_of(problem.cost, item, rows, columns), optimum.iterate.g[item, columns])
        if partners is None:
            fault = "permutation() finds no one-to-one assignment without a forbidden pair"
            refuse(torch.arange(len(sound), device=sound.device) == item, batch.shape, fault, "Allow more pairs.")
        result[item, batch.x.user_index(item, rows)] = batch.y.user_index(item, columns[partners])
    return result


def _check(batch: Batch, sound: Tensor) -> None:
    counts = []
    for name, side in (("a", batch.x), ("b", batch.y)):
        weights = side.unsorted(side.weights.detach())
        real = torch.ones_like(weights, dtype=torch.bool) if side.mask is None else side.mask
        uneven = (real & (weights < (1 - WEIGHT_SLACK) * weights.amax(1, True))).any(1)
        fault = f"permutation() needs points of equal weight, but the weights {name} differ"
        refuse(uneven & sound, batch.shape, fault, "Leave the weights out and mask unwanted points, or use matches().")
        counts.append(real.sum(1))
    fault = "permutation() needs equally many real points on both sides, but their numbers differ"
    remedy = "Subsample or mask the larger side, or use matches()."
    refuse((counts[0] != counts[1]) & sound, batch.shape, fault, remedy)


def _assigned(cost: Cost, g: Tensor) -> Tensor | None:
    """Each row's column, or None if infeasible. Copies are transported as one point, and then dealt out."""
    rows, columns = row_groups(cost), row_groups(cost.transposed())
    pairs = pairs_of(part_of(cost, 0, rows.leaders, columns.leaders), g[columns.leaders])
    plan = cheapest_plan(pairs, host(rows.sizes), host(columns.sizes), room=len(g))
    if plan.supply.any():
        return None
    row, column, mass = plan.entries()
    senders, receivers = (
        groups.order[torch.from_numpy(_dealt(line.repeat(mass.astype(np.int64)))).to(g.device)]
        for groups, line in ((rows, row), (columns, column))
    )
    return torch.empty_like(senders).scatter_(0, senders, receivers)


def _dealt(groups: np.ndarray) -> np.ndarray:
    """For each mention of a group, a place of its own in that group's run."""
    places = np.empty_like(groups)
    places[groups.argsort(kind="stable")] = np.arange(len(groups))
    return places
