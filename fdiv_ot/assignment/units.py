"""Exact transport of whole units, item by item."""

import numpy as np
import torch
from torch import Tensor

from ..core.errors import refuse
from ..geometry.cost import Cost
from .copies import row_groups
from .host_cost import host, part_of
from .paths import cheapest_plan


def cheapest_units(
    cost: Cost, g: Tensor, supply: Tensor, demand: Tensor, shape: tuple[int, ...], method: str
) -> Tensor:
    """(3, K): the item, row and column of each unit, for counts (B, n) and (B, m) with equal sums.

    The potentials `g` only speed it up. A refusal names the `method`, and the item in a batch of that `shape`.
    """
    found = [supply.new_empty(3, 0)]
    for item in supply.any(1).nonzero()[:, 0]:
        rows, columns = (counts[item].nonzero()[:, 0] for counts in (supply, demand))
        units = _units(part_of(cost, item, rows, columns), g[item, columns], supply[item, rows], demand[item, columns])
        if units is None:
            fault = f"{method}() finds no one-to-one assignment without a forbidden pair"
            refuse(torch.arange(len(g), device=g.device) == item, shape, fault, "Allow more pairs.")
        else:
            found.append(torch.stack([item.expand_as(units[0]), rows[units[0]], columns[units[1]]]))
    return torch.cat(found, 1)


def _units(cost: Cost, g: Tensor, supply: Tensor, demand: Tensor) -> list[Tensor] | None:
    """Each unit's row and column, or None if infeasible. Copies are transported as one point, and then dealt out."""
    rows, columns = row_groups(cost).repeated(supply), row_groups(cost.transposed()).repeated(demand)
    distinct = part_of(cost, 0, rows.leaders, columns.leaders)
    plan = cheapest_plan(distinct, g[columns.leaders], host(rows.sizes), host(columns.sizes), room=len(rows.order))
    if plan.supply.any():
        return None
    row, column, mass = plan.entries()
    return [
        groups.order[torch.from_numpy(_dealt(line.repeat(mass.astype(np.int64)))).to(g.device)]
        for groups, line in ((rows, row), (columns, column))
    ]


def _dealt(groups: np.ndarray) -> np.ndarray:
    """For each mention of a group, a place of its own in that group's run."""
    places = np.empty_like(groups)
    places[groups.argsort(kind="stable")] = np.arange(len(groups))
    return places
