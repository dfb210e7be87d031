"""Warm starts: what is kept of a solution, and how it becomes a guess for a later problem."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import Backend
from ..core.indexing import taken, unsorted
from ..core.records import Iterate
from ..core.tuning import EXTRAPOLATION, MAX_MOVEMENT
from ..geometry.cost import Cost
from ..geometry.problem import Problem
from ..geometry.slack import price_of
from .multiscale import prolong
from .task import Guess

# For x and for y, this is the user's index (B, n) of each point, or None if the points were not reordered.
Orders = tuple[Tensor | None, Tensor | None]


class WarmStart(NamedTuple):
    """A solved problem, as far as a later solve needs it, in that problem's own order."""

    coordinates: tuple[Tensor, Tensor] | None
    orders: Orders
    a: Tensor
    b: Tensor
    f: Tensor
    g: Tensor
    epsilon: Tensor
    trend: tuple[Tensor, Tensor] | None = None  # how x, in the user's order, and g moved since the solve before

    def suits(self, cost: Cost) -> bool:
        """Return whether it can start a problem with this cost at all."""
        if len(self.g) != cost.shape[0] or self.g.device != cost.tensors[0].device:
            return False
        if self.coordinates and cost.coordinates:
            return self.coordinates[0].shape[2] == cost.coordinates[0].shape[2]
        return self.g.shape[1] == cost.shape[2]


class Restart:
    """The way from an earlier solution, if there is one, to a new problem.

    The earlier one is dropped if the clouds have changed in size, or have moved too far for it to help.
    """

    def __init__(self, earlier: WarmStart | None, problem: Problem, orders: Orders) -> None:
        self.earlier, self.problem, self.orders = earlier, problem, orders
        self.coordinates = problem.cost.coordinates
        self.x_move: Tensor | None = None  # in the user's order, if y and b have stayed the same
        if earlier is None or earlier.coordinates is None or self.coordinates is None:
            return
        old, new = earlier.coordinates, self.coordinates
        if not problem.rows.everywhere(old[0].shape[:2] == new[0].shape[:2] and old[1].shape[:2] == new[1].shape[:2]):
            self.earlier = None
            return
        y_stayed = torch.equal(old[1], new[1]) and torch.equal(earlier.b, problem.b)
        moves = [unsorted(new[k], orders[k]) - unsorted(old[k], earlier.orders[k]) for k in range(1 if y_stayed else 2)]
        movement = sum(move.square().mean(1).sum() for move in moves)
        variance = sum(side.var(1, correction=0).sum() for side in new)
        if problem.rows.any(torch.as_tensor(movement > MAX_MOVEMENT**2 * variance)):
            self.earlier = None
        elif y_stayed:
            self.x_move = moves[0]

    def guess(self, backend: Backend) -> Guess | None:
        """Return a guess for the new problem, or None if it had better start cold."""
        return None if self.earlier is None else Guess(self._potential(backend, self.earlier), self.earlier.epsilon)

    def _potential(self, backend: Backend, earlier: WarmStart) -> Tensor:
        if earlier.coordinates and self.coordinates and self.x_move is None:  # y has changed
            x, a, f = map(self.problem.rows.whole, (earlier.coordinates[0], earlier.a, earlier.f))
            price = 0.0 if self.problem.mass is None else price_of(earlier.g, earlier.b)
            return prolong(backend, x, a, f + price, earlier.epsilon) + price
        if earlier.trend is None or self.x_move is None:
            same_order = self.x_move is not None or earlier.orders[1] is self.orders[1]
            return earlier.g if same_order else taken(unsorted(earlier.g, earlier.orders[1]), self.orders[1])
        # As far as x goes on in the direction of its last move, so does g.
        last_move, last_change = earlier.trend
        along, norm = (self.problem.rows.total((move * last_move).sum((1, 2))) for move in (self.x_move, last_move))
        return torch.addcmul(earlier.g, (along / norm).nan_to_num(0).clamp(*EXTRAPOLATION)[:, None], last_change)

    def following(self, solved: Iterate) -> WarmStart:
        """Return what the next solve is to start from, once the new problem is solved."""
        trend = None if self.earlier is None or self.x_move is None else (self.x_move, solved.g - self.earlier.g)
        return WarmStart(
            coordinates=self.coordinates,
            orders=self.orders,
            a=self.problem.a,
            b=self.problem.b,
            f=solved.f,
            g=solved.g,
            epsilon=solved.epsilon,
            trend=trend,
        )
