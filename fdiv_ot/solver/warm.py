"""What is kept of a solution for a later solve to start from, and whether that is worth it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import Backend
from ..core.indexing import unsorted
from ..geometry.costs import Cost, Points
from ..geometry.problem import Iterate, Problem
from .multiscale import lift

# Clouds that have moved by more than this share of their radius are solved sooner from cold.
MOST_MOVEMENT = 0.2

Orders = tuple[Tensor | None, Tensor | None]  # of x and of y: the user's index of each point, if reordered


class Guess(NamedTuple):
    g: Tensor
    epsilon: Tensor  # that it is for
    # what it took to find
    steps: Tensor | int = 0
    work: Tensor | int = 0
    trusted: Tensor | None = None  # (B, 1): if it solves an easier problem, the items that need it
    bound: Tensor | float = -math.inf  # on this problem's exact transport, from below


class Start(NamedTuple):
    cost: Points | None
    orders: Orders
    a: Tensor
    b: Tensor
    f: Tensor
    g: Tensor
    epsilon: Tensor
    trend: tuple[Tensor, Tensor] | None = None  # how x, in the user's order, and g moved on the way here

    def suits(self, cost: Cost) -> bool:
        if len(self.g) != cost.shape[0] or self.g.device != cost.tensors[0].device:
            return False
        if self.cost is not None and isinstance(cost, Points):
            return self.cost.x.shape[2] == cost.x.shape[2]
        return self.g.shape[1] == cost.shape[2]


class Restart:
    """The way from an earlier solution, if there is one, to a new problem."""

    def __init__(self, start: Start | None, problem: Problem, orders: Orders) -> None:
        self.start, self.problem, self.orders = start, problem, orders
        self.points = problem.cost if isinstance(problem.cost, Points) else None
        self.step: Tensor | None = None  # of x, if y and b have stayed
        if start is None or start.cost is None or self.points is None:
            return
        old, new = start.cost, self.points
        if not all(problem.ranks.listed(old.shape == new.shape, new.x)):
            self.start = None
            return
        stayed = torch.equal(old.y, new.y) and torch.equal(start.b, problem.b)
        sides = zip((new.x,) if stayed else new.tensors, orders, old.tensors, start.orders, strict=False)
        steps = [unsorted(now, order) - unsorted(before, was) for now, order, before, was in sides]
        movement = sum(step.square().mean(1).sum() for step in steps)
        spread = sum(side.var(1, correction=0).sum() for side in new.tensors)
        if problem.ranks.any(torch.as_tensor(movement > MOST_MOVEMENT**2 * spread)):
            self.start = None
        elif stayed:
            self.step = steps[0]

    def guess(self, backend: Backend) -> Guess | None:
        """For the new problem, or None if it had better start cold."""
        return None if self.start is None else Guess(self._potential(backend, self.start), self.start.epsilon)

    def _potential(self, backend: Backend, start: Start) -> Tensor:
        if start.cost is not None and self.points is not None and self.step is None:
            x, a, f = map(self.problem.ranks.gather, (start.cost.x, start.a, start.f))
            return lift(backend, x, a, f, start.epsilon)
        if (start.cost is None) != (self.points is None):  # only points are sorted
            g, order = unsorted(start.g, start.orders[1]), self.orders[1]
            return g if order is None else g.gather(1, order)
        if start.trend is None or self.step is None:
            return start.g
        # As far as x goes on in the same direction, so does g.
        step, shift = start.trend
        along, norm = (self.problem.ranks.sum((move * step).sum((1, 2))) for move in (self.step, step))
        return torch.addcmul(start.g, (along / norm).nan_to_num(0).clamp(-1, 2)[:, None], shift)

    def following(self, solved: Iterate) -> Start:
        trend = None if self.start is None or self.step is None else (self.step, solved.g - self.start.g)
        problem = self.problem
        return Start(self.points, self.orders, problem.a, problem.b, solved.f, solved.g, solved.epsilon, trend)
