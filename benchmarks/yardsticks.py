"""Compute the references for an answer: the cost of exact transport, and the time of a minimal pass over its pairs."""

import numba
import numpy as np
import torch
from torch import Tensor

import fdiv_ot

from .problems import Problem
from .timing import median_of

PAIRS_AT_ONCE = 2**16


def plan_cost(problem: Problem, plan: Tensor) -> float:
    """Recompute <C, π> in float64 for a dense or sparse plan, averaged over a batch."""
    x, y, plan = problem.x.double(), problem.y.double(), plan.detach().to(problem.x.device)
    if not plan.is_sparse:
        return (plan * problem.cost_of(torch.cdist(x, y))).sum((-2, -1)).mean().item()
    plan, total = plan.coalesce(), 0.0
    for (*items, i, j), mass in zip(
        plan.indices().split(PAIRS_AT_ONCE, 1), plan.values().split(PAIRS_AT_ONCE), strict=True
    ):
        total += (mass * problem.cost_of((x[(*items, i)] - y[(*items, j)]).norm(dim=1))).sum().item()
    return total / plan.shape[:-2].numel()


def assignment_plan(columns: Tensor) -> Tensor:
    """Return the sparse plan that sends each row, with mass 1/n, to its entry of `columns`."""
    n, rows = columns.shape[-1], torch.ones_like(columns).nonzero().T
    indices, masses = (
        torch.cat([rows, columns.view(1, -1)]),
        columns.new_full((columns.numel(),), 1 / n, dtype=torch.float64),
    )
    return torch.sparse_coo_tensor(indices, masses, (*columns.shape, n), check_invariants=True)


def exact_cost(problem: Problem) -> float:
    """Return the cost of exact transport, by `permutation()`. The exact peers in the same table check it."""
    return plan_cost(problem, assignment_plan(fdiv_ot.solve(problem.x, problem.y, cost=problem.cost).permutation()))


def bare_pass_seconds(problem: Problem, plan: Tensor) -> float:
    """Time one thread that computes the squared distance of each pair in a plan and adds it to its row and column."""
    *items, i, j = plan.indices().cpu()
    n, m = plan.shape[-2:]
    item = items[0] if items else 0
    x, y = (side.flatten(0, -2).double().cpu().numpy() for side in (problem.x, problem.y))
    arguments = x, y, (item * n + i).numpy(), (item * m + j).numpy(), np.zeros(len(x)), np.zeros(len(y))
    _bare_pass(*arguments)
    return median_of(lambda: _bare_pass(*arguments), 0.1)[0]


@numba.njit(fastmath=True)
def _bare_pass(
    x: np.ndarray, y: np.ndarray, rows: np.ndarray, columns: np.ndarray, of_rows: np.ndarray, of_columns: np.ndarray
) -> None:
    for pair in range(len(rows)):
        i, j, square = rows[pair], columns[pair], 0.0
        for k in range(x.shape[1]):
            square += (x[i, k] - y[j, k]) ** 2
        of_rows[i] += square
        of_columns[j] += square
