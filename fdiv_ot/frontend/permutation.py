"""Find an optimal one-to-one assignment for each item of a solved batch."""

import numpy as np
import torch
from torch import Tensor

from ..assignment.dense import best_columns
from ..assignment.host_cost import host
from ..assignment.tuning import DENSE_POINTS
from ..assignment.units import cheapest_units
from ..core.errors import refuse
from ..geometry.cost import BLOCK_PAIRS, Cost
from ..solver.optimum import Optimum
from .batch import Batch

# Weights that differ by less than this share, which is a few roundings in float32, count as equal.
WEIGHT_SLACK = 1e-6


def optimal_permutation(batch: Batch, optimum: Optimum) -> Tensor:
    """Return each row's column, (B, n), in the user's order. It is -1 on padding and in items with non-finite input."""
    problem = optimum.problem
    finite = torch.ones_like(optimum.converged) if batch.nan_mask is None else batch.nan_mask == 0
    _check(batch, finite)
    result = torch.full_like(problem.a, -1, dtype=torch.int64)
    supply, demand = ((weights > 0).long() * finite[:, None] for weights in (problem.a, problem.b))
    pairs = _small_pairs(problem.cost, supply, demand) if max(problem.cost.shape[1:]) <= DENSE_POINTS else None
    if pairs is None:
        pairs = cheapest_units(problem.cost, optimum.iterate.g, supply, demand, batch.shape, "permutation")
    item, row, column = pairs
    result[item, batch.x.user_index(item, row)] = batch.y.user_index(item, column)
    return result


def _small_pairs(cost: Cost, supply: Tensor, demand: Tensor) -> Tensor | None:
    """Return the item, row and column (3, K) of each pair by the dense kernel, or None if an item is infeasible."""
    items, n, m = cost.shape
    found, step = [], max(1, BLOCK_PAIRS // (n * m))
    for part in (slice(first, first + step) for first in range(0, items, step)):
        costs = (cost if step >= items else cost.of_items(part)).block(slice(None))
        if (columns := best_columns(-host(costs), host(supply[part]), host(demand[part]))) is None:
            return None
        found.append(columns)
    columns = np.concatenate(found)
    return torch.from_numpy(np.stack([*(columns >= 0).nonzero(), columns[columns >= 0]])).to(supply.device)


def _check(batch: Batch, finite: Tensor) -> None:
    """Raise unless each of the `finite` items (B,) has equally many real points on both sides, of equal weight."""
    counts = []
    for name, side in (("a", batch.x), ("b", batch.y)):
        weights = side.unsorted(side.weights.detach())
        real = torch.ones_like(weights, dtype=torch.bool) if side.mask is None else side.mask
        uneven = (real & (weights < (1 - WEIGHT_SLACK) * weights.amax(1, True))).any(1)
        fault = f"permutation() needs points of equal weight, but the weights {name} differ"
        refuse(uneven & finite, batch.shape, fault, "Leave the weights out and mask unwanted points, or use matches().")
        counts.append(real.sum(1))
    fault = "permutation() needs equally many real points on both sides, but their numbers differ"
    remedy = "Subsample or mask the larger side, or use matches()."
    refuse((counts[0] != counts[1]) & finite, batch.shape, fault, remedy)
