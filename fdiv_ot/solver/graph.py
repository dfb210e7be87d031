"""The links of a careful step on both sides: what they add to the Hessian, and the factor of their graph."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..backends import Backend
from ..core.newton import AHEAD, held_back, supply
from ..geometry.problem import Iterate


class Graph:
    """Every rank finds the columns' links among all rows, and applies those that lead to its own."""

    def __init__(self, backend: Backend, iterate: Iterate, urge: Tensor, row_ground: Tensor, ground: Tensor) -> None:
        ranks, (epsilon, g, f) = backend.problem.ranks, iterate[:3]
        every_f, (first, self.n) = ranks.gather(f), ranks.span(f)
        supplied = supply(iterate.row_mass)
        rows = backend.links(f, g, epsilon, supplied, urge)
        columns = backend.transposed.links(g, every_f, epsilon, urge, ranks.gather(supplied))
        columns = columns._replace(partners=ranks.agreed(columns.partners), weights=ranks.agreed(columns.weights))

        own = columns.partners[:, :AHEAD] - first
        is_own = (own >= 0) & (own < f.shape[1])
        self.rows = rows.partners[:, :AHEAD].flatten(1), rows.steeper
        self.columns = own.where(is_own, 0).flatten(1), columns.steeper.where(is_own, 0)

        self.limits, self.ranks = (columns.partners[:, :AHEAD].flatten(1), columns.room), ranks

        # The nodes are the rows of all ranks, and then the columns.
        partners = torch.cat([ranks.gather(rows.partners.mT) + self.n, columns.partners.mT], 1)
        weights = torch.cat([ranks.gather(rows.weights.mT), columns.weights.mT], 1)
        nodes = torch.arange(partners.shape[1], device=g.device)[:, None].expand_as(partners)
        ends, ground = torch.stack([nodes, partners], 3), torch.cat([ranks.gather(row_ground), ground], 1)
        self.factor = backend.factored(ends.flatten(1, 2), weights.flatten(1), ground)

    def to_rows(self, v: Tensor) -> Tensor:
        """The added slopes times v (B, m)."""
        return _carried(v, self.columns, self.rows)

    def to_columns(self, u: Tensor) -> Tensor:
        return _carried(u, self.rows, self.columns)

    def held_back(self, v: Tensor, u: Tensor) -> Tensor:
        """The columns' move, within the room that their links have as the rows move by u."""
        partners, room = self.limits
        return held_back(v, (room - self.ranks.gather(u).gather(1, partners).view(room.shape)).unbind(1))

    def solve(self, right: Tensor) -> Tensor:
        """The preconditioner."""
        return self.factor(pad(right, (self.n, 0)))[:, self.n :]


def _carried(values: Tensor, senders: tuple[Tensor, Tensor], receivers: tuple[Tensor, Tensor]) -> Tensor:
    partners, steeper = receivers
    fetched = (steeper * values.gather(1, partners).view(steeper.shape)).sum(1)
    partners, steeper = senders
    return fetched.scatter_add(1, partners, (steeper * values[:, None]).flatten(1))
