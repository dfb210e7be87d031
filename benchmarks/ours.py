"""Wrap fdiv_ot's solvers as methods that the benchmarks can time."""

import warnings
from dataclasses import replace
from typing import Any

import torch

import fdiv_ot

from .check import TOLERANCE, plan_error
from .problems import Problem
from .timing import timed
from .tuning import Answer, Method, ladder
from .yardsticks import assignment_plan, bare_pass_seconds, plan_cost

PROBE_ITERATIONS = 30
# Dense plans with more entries than this are not built.
DENSE = "jeffreys", "hellinger", "reverse_kl", "reverse_chi2"
MOST_ENTRIES = 2**22
WARM_UP_POINTS = 2500


def loss_and_gradient(problem: Problem, **settings: Any) -> fdiv_ot.Solution:
    """Run the call that is timed. It goes through `solve`, so that the same answer can then be checked."""
    x = problem.x.detach().requires_grad_()
    with warnings.catch_warnings():  # The table shows the recomputed error instead.
        warnings.simplefilter("ignore", fdiv_ot.ConvergenceWarning)
        solution = fdiv_ot.solve(
            x, problem.y, divergence=problem.divergence, epsilon=problem.epsilon, cost=problem.cost, **settings
        )
    solution.cost.mean().backward()
    return solution


def default_solver(problem: Problem) -> Method:
    """Warm up, and return our solver at its defaults. Unlike the peers', its tolerance is not tuned to the data."""
    loss_and_gradient(replace(problem, x=problem.x[..., :WARM_UP_POINTS, :], y=problem.y[..., :WARM_UP_POINTS, :]))
    return _method(problem, "defaults")


def permutation(problem: Problem) -> Method:
    """Warm up, and return the method that solves and then computes the exact assignment."""

    def run(_: float) -> Answer:
        columns = loss_and_gradient(problem).permutation()
        return Answer(
            lambda: plan_error(assignment_plan(columns)), cost=lambda: plan_cost(problem, assignment_plan(columns))
        )

    fdiv_ot.solve(problem.x[:WARM_UP_POINTS], problem.y[:WARM_UP_POINTS]).permutation()
    return Method("solve, then permutation()", run, tolerance=0.0)


def blurred_kl(problem: Problem) -> list[Method]:
    """Return our `kl` solver at a moderate ε, as a baseline for the other divergences."""
    method = default_solver(replace(problem, divergence="kl", epsilon=2.5e-3))
    return [replace(method, settings="kl, ε = 2.5e-03")]


def paper_loop(problem: Problem, cap: float) -> list[Method]:
    """Return the paper's loop in plain PyTorch, with as many iterations as fit in about `cap` seconds."""
    plain = {"method": "sinkhorn", "backend": "torch"}
    loss_and_gradient(problem, max_iter=1, **plain)
    seconds, _ = timed(lambda: loss_and_gradient(problem, max_iter=PROBE_ITERATIONS, **plain))
    max_iter = max(1, round(PROBE_ITERATIONS * cap / seconds))
    return [_method(problem, f"sinkhorn on torch, max_iter={max_iter}", max_iter=max_iter, **plain)]


def _error_by_products(solution: fdiv_ot.Solution) -> float:
    """Compute the marginal error from products with the plan, without building it."""
    sides = (solution.g, False), (solution.f, True)
    marginals = (solution.apply(torch.ones_like(like), transpose) for like, transpose in sides)
    return sum((marginal - 1 / len(marginal)).abs().sum().item() for marginal in marginals)


def _method(problem: Problem, label: str, **settings: Any) -> Method:
    def run(tolerance: float) -> Answer:
        solution = loss_and_gradient(problem, tol=tolerance, **settings)
        if problem.divergence in DENSE and solution.f.numel() * solution.g.shape[-1] > MOST_ENTRIES:
            return Answer(lambda: _error_by_products(solution), cost=solution.cost.mean().item)
        return Answer(
            lambda: plan_error(solution.plan),
            cost=lambda: plan_cost(problem, solution.plan),
            bare_pass=lambda: bare_pass_seconds(problem, solution.plan),
        )

    return Method(label, run, ladder(TOLERANCE), TOLERANCE)
