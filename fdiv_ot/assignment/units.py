"""Solve exact transport with integer supplies and demands, of which the linear assignment problem is a special case."""

import numpy as np
import torch
from torch import Tensor

from ..core.errors import refuse
from ..geometry.cost import Cost
from .duplicates import row_groups
from .host_cost import host, part_of
from .paths import cheapest_plan


def cheapest_units(
    cost: Cost, g: Tensor, supply: Tensor, demand: Tensor, shape: tuple[int, ...], method: str
) -> Tensor:
    """Return the item, row and column of each of the K units in an optimal plan, as (3, K).

    `supply` (B, n) and `demand` (B, m) are counts with equal sums. The potentials g (B, m) only speed it up. If an item
    is infeasible, the error names the public `method` and the item's place in a batch of that `shape`.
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
    """Return each unit's row and column for a batch of one, or None if it is infeasible.

    Duplicate points are transported as one point, whose units are then shared out among them.
    """
    rows, columns = row_groups(cost).repeated(supply), row_groups(cost.transposed()).repeated(demand)
    distinct = part_of(cost, 0, rows.leaders, columns.leaders)
    plan = cheapest_plan(distinct, g[columns.leaders], host(rows.sizes), host(columns.sizes), room=len(rows.order))
    if plan.supply.any():
        return None
    row, column, mass = plan.entries()
    return [
        groups.order[torch.from_numpy(_member_places(line.repeat(mass.astype(np.int64)))).to(g.device)]
        for groups, line in ((rows, row), (columns, column))
    ]


def _member_places(groups: np.ndarray) -> np.ndarray:
    """Given each unit's group, (K,), give each unit a place of its own within that group's run of `Groups.order`."""
    places = np.empty_like(groups)
    places[groups.argsort(kind="stable")] = np.arange(len(groups))
    return places
