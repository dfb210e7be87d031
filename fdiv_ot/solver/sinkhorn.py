"""The generalised Sinkhorn loop of Terjék and González-Sánchez, with no acceleration."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..backends import Backend
from ..core import progress
from ..core.control import NOTCH, Aim, Course, has_arrived, shortfall
from ..geometry.problem import Iterate, Outcome, Stakes
from .residuals import measure


def sweeps(backend: Backend, f: Tensor, epsilon: Tensor) -> Iterator[Iterate]:
    """Algorithm 2 from `f`, without its stopping rule."""
    columns = rows = None
    anchor = (backend.problem.b > 0).byte().argmax(1, True)  # g is 0 at the first column with weight
    while True:
        columns = backend.transposed.transform(backend.problem.ranks.gather(f), epsilon, columns)
        g = columns.f - columns.f.gather(1, anchor) if backend.problem.balanced else columns.f
        rows = backend.transform(g, epsilon, rows)
        f = rows.f
        yield rows


def sweep(backend: Backend, g: Tensor | None, aim: Aim, stakes: Stakes) -> Outcome:
    """The loop from g, with a descent's tests for when to stop and when to lower ε by a notch."""
    problem, epsilon, steps = backend.problem, aim.epsilon, torch.zeros_like(aim.epsilon)
    f = torch.zeros_like(problem.a) if g is None else backend.transform(g, epsilon).f
    g, moving = torch.zeros_like(problem.b), steps == 0
    error = torch.full_like(steps, math.nan)
    progress.follow(problem.cost.shape, lambda: (steps, epsilon, error))
    while True:
        for iterate in sweeps(backend, f, epsilon):  # each item keeps the first g that is good enough
            g, steps = iterate.g.where(moving, g), steps + moving
            found = measure(problem, iterate, stakes)
            error, moving = found.error, moving & (shortfall(found, aim) > 1) & (steps < aim.steps)
            if not moving.any():
                break
        iterate = backend.transform(g, epsilon, iterate)
        found = measure(problem, iterate, stakes)
        moving = ~has_arrived(found, aim) & (steps < aim.steps) & (shortfall(found, aim) <= 1)
        if not moving.any():
            work = torch.cat([2 * steps, 0 * steps], 1).long()
            return Outcome(iterate, found, Course(epsilon, arrived=has_arrived(found, aim).double(), steps=steps), work)
        f, epsilon = iterate.f, (epsilon / NOTCH).where(moving, epsilon)
