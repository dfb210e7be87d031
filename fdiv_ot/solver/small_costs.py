"""Hold a cost that is tiny against the spread to its relative tolerance too.

A descent counts differences below `cost_atol` as zero, or it would never end between two equal clouds. But one far
pair of points can make that larger than the whole answer, and so can the heavy tail of reverse_chi2. So an item that
ends near zero goes on without it, unless exact transport may really cost nothing.
"""

import math
from dataclasses import replace

import torch

from ..core.control import NEAR_ZERO, SolverState
from .criteria import cancellation_error
from .residuals import residuals_of
from .task import Attempt, Guess, Task

# This takes the place of an absolute tolerance of zero, by which the stopping test would divide.
NO_TOLERANCE = 1e-300


def resolved(task: Task, attempt: Attempt) -> tuple[Task, Attempt]:
    """Return the task with the stricter criteria, and the end of a descent under them."""
    result, criteria, problem = attempt.result, task.criteria, task.backend.problem
    end, chooses_epsilon = Guess.after(result), criteria.accuracy < math.inf

    # The lower bound at g = 0 is the cost of sending every row to its nearest column. No rounding in g blurs it.
    zero = torch.zeros_like(end.g)
    nearest = residuals_of(problem, task.backend.transform(zero, end.epsilon)).lower_bound
    can_reach_zero = chooses_epsilon and problem.has_sparse_plan
    items = (result.state.converged == NEAR_ZERO) & ((nearest != 0) | can_reach_zero)
    atol = (torch.zeros_like(nearest) + cancellation_error(task.scales) + NO_TOLERANCE).where(items, criteria.cost_atol)
    task = replace(task, criteria=criteria._replace(cost_atol=atol, known_bound=nearest))

    if chooses_epsilon:  # between near copies g = 0 is about optimal, and float64 resolves it far more finely
        restarts = items & (nearest > 0) & (nearest >= result.residuals.lower_bound)
        epsilon = end.epsilon.minimum(nearest / problem.unit_mass).where(restarts, end.epsilon)
        end = end._replace(g=zero.where(restarts, end.g), epsilon=epsilon)
    max_steps = (criteria.max_steps * items).maximum(torch.as_tensor(end.steps))
    state = SolverState(end.epsilon, steps=end.steps)
    return task, task.descend(end, state, task.criteria._replace(max_steps=max_steps))
