"""fdiv_ot as a contender."""

import warnings
from typing import Any

import fdiv_ot

from .check import TOLERANCE, plan_error
from .problems import Problem
from .timing import timed
from .tuning import Answer, Method, ladder

PROBE_ITERATIONS = 30


def loss_and_gradient(problem: Problem, **settings: Any) -> fdiv_ot.Solution:
    """The timed call. It goes through `solve`, so the answer that is checked is the one that was timed."""
    x = problem.x.detach().requires_grad_()
    with warnings.catch_warnings():  # The recomputed error tells the same story, in the table.
        warnings.simplefilter("ignore", fdiv_ot.ConvergenceWarning)
        solution = fdiv_ot.solve(x, problem.y, divergence=problem.divergence, epsilon=problem.epsilon, **settings)
    solution.cost.mean().backward()
    return solution


def default_solver(problem: Problem) -> Method:
    """Default settings: unlike the peers' tolerances, ours is not loosened to suit the data."""
    loss_and_gradient(problem)
    return _method(problem, "defaults")


def paper_loop(problem: Problem, cap: float) -> list[Method]:
    """The paper's loop in plain PyTorch, with as many iterations as fit in about `cap` seconds."""
    plain = {"method": "sinkhorn", "backend": "torch"}
    loss_and_gradient(problem, max_iter=1, **plain)
    seconds, _ = timed(lambda: loss_and_gradient(problem, max_iter=PROBE_ITERATIONS, **plain))
    max_iter = max(1, round(PROBE_ITERATIONS * cap / seconds))
    return [_method(problem, f"sinkhorn on torch, max_iter={max_iter}", max_iter=max_iter, **plain)]


def _method(problem: Problem, label: str, **settings: Any) -> Method:
    def run(tolerance: float) -> Answer:
        solution = loss_and_gradient(problem, tol=tolerance, **settings)
        return Answer(lambda: plan_error(solution.plan))

    return Method(label, run, ladder(TOLERANCE), TOLERANCE)
