"""The generalised Sinkhorn loop of Terjék and González-Sánchez, with no acceleration."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..backends import Backend
from ..core import progress
from ..core.control import SolverState
from ..core.records import DescentResult, Iterate
from ..core.stopping import has_converged, residual_ratio
from ..core.trace import trace
from ..core.tuning import EPSILON_GRID
from .residuals import residuals_of
from .task import Attempt, Task


def sweeps(backend: Backend, f: Tensor, epsilon: Tensor) -> Iterator[Iterate]:
    """Yield the iterates of the paper's Algorithm 2 from `f`, without its stopping rule."""
    columns = rows = None
    anchor = (backend.problem.b > 0).byte().argmax(1, True)  # g is 0 at the first column with weight
    while True:
        columns = backend.transposed.transform(backend.problem.rows.whole(f), epsilon, columns)
        g = columns.f - columns.f.gather(1, anchor) if backend.problem.balanced else columns.f
        rows = backend.transform(g, epsilon, rows)
        f = rows.f
        yield rows


def sinkhorn(task: Task) -> Attempt:
    """Run the loop under the solver's own stopping test. While `accuracy` is not met, lower ε and go on."""
    backend, problem, sensitivity = task.backend, task.backend.problem, task.scales.sensitivity
    criteria = task.criteria._replace(epsilon=task.epsilon)
    epsilon, steps = criteria.epsilon, torch.zeros_like(criteria.epsilon)
    f = torch.zeros_like(problem.a) if task.guess is None else backend.transform(task.guess.g, epsilon).f
    g, running = torch.zeros_like(problem.b), steps == 0
    error = torch.full_like(steps, math.nan)
    progress.follow(problem.cost.shape, lambda: (steps, epsilon, error))
    while True:
        for iterate in sweeps(backend, f, epsilon):  # each item keeps the first g that is good enough
            g, steps = iterate.g.where(running, g), steps + running
            residuals = residuals_of(problem, iterate, sensitivity)
            error = residuals.error
            running = running & (residual_ratio(residuals, criteria) > 1) & (steps < criteria.max_steps)
            if not running.any():
                break
        iterate = backend.transform(g, epsilon, iterate)
        residuals = residuals_of(problem, iterate, sensitivity)
        converged = has_converged(residuals, criteria)
        trace("sinkhorn", epsilon=epsilon, iterations=steps, error=residuals.error, cost=residuals.cost)
        running = ~converged & (steps < criteria.max_steps) & (residual_ratio(residuals, criteria) <= 1)
        if not running.any():
            state = SolverState(epsilon, converged=converged.double(), steps=steps)
            return task.judged(DescentResult(iterate, residuals, state, torch.cat([2 * steps, 0 * steps], 1).long()))
        f, epsilon = iterate.f, (epsilon / EPSILON_GRID).where(running, epsilon)
