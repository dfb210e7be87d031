"""Run the paper's loop and `solve` on one problem, and measure both plans with the same code."""

import time
import warnings
from dataclasses import dataclass
from functools import cache, cached_property

import torch
from torch import Tensor

from fdiv_ot import ConvergenceWarning, sinkhorn_iterates, solve
from fdiv_ot.divergences import find_divergence


@dataclass(frozen=True)
class Problem:
    """Transport between float64 clouds of equal size and uniform weights, at the cost |x - y|²/2."""

    x: Tensor
    y: Tensor

    @cached_property
    def cost(self) -> Tensor:
        return (self.x[:, None] - self.y).square().sum(2) / 2

    @cached_property
    def partners(self) -> Tensor:
        """Return the target point to which unregularised OT sends each source point."""
        import ot  # takes seconds, which a wrong option should not wait for

        return self.y[ot.emd([], [], self.cost.numpy(), numItermax=10**9).argmax(1)]

    @property
    def exact_cost(self) -> float:
        return float((self.x - self.partners).square().sum(1).mean() / 2)

    def plan(self, f: Tensor, g: Tensor, divergence: str, epsilon: float) -> Tensor:
        """Return the dense plan π_ij = a_i b_j φ*'((f_i + g_j - C_ij) / ε), with no small entry dropped."""
        phi = find_divergence(divergence)
        exponent = (f[:, None] + g - self.cost) / epsilon - phi.origin
        return phi.density(exponent).clamp_min(0) / self.cost.numel()


@dataclass(frozen=True)
class Run:
    problem: Problem
    plan: Tensor
    iterations: int
    met_rule: bool  # whether the solver's own stopping rule ended it
    seconds: float  # of process CPU time

    def figures(self) -> dict[str, float]:
        """Return the measurements of this run, as columns of the results table."""
        marginals = torch.stack([self.plan.sum(0), self.plan.sum(1)])
        return {
            "cost": float((self.problem.cost * self.plan).sum()),
            "exact_cost": self.problem.exact_cost,
            "seconds": self.seconds,
            "iterations": self.iterations,
            "met_rule": int(self.met_rule),
            "nonzeros": float((self.plan > 0).double().mean()),
            "nonzeros_float32": float((self.plan.float() > 0).double().mean()),
            "marginal_error": float((marginals - 1 / len(self.plan)).abs().sum()),
        }

    def pushed(self) -> Tensor:
        """Return x after one step down the gradient of <C, π> with π detached: x_i - gradient_i / a_i."""
        x, y = self.problem.x, self.problem.y
        gradient = self.plan.sum(1, True) * x - self.plan @ y
        return x - gradient * len(x)


def paper_loop(problem: Problem, divergence: str, epsilon: float, tau: float, max_iterations: int) -> Run:
    """Time the paper's Algorithm 2, which stops once no entry of f has moved by τ."""
    _warm_up(divergence)
    cost, previous = problem.cost, torch.zeros(len(problem.x))
    start = time.process_time()
    for iterations, (f, g) in enumerate(sinkhorn_iterates(cost, divergence=divergence, epsilon=epsilon), 1):
        met_rule, previous = bool((f - previous).abs().max() < tau), f
        if met_rule or iterations == max_iterations:
            seconds = time.process_time() - start
            return Run(problem, problem.plan(f, g, divergence, epsilon), iterations, met_rule, seconds)
    raise AssertionError("sinkhorn_iterates has no end")


def ours(problem: Problem, divergence: str, epsilon: float, tol: float) -> Run:
    """Time `solve`, which stops once the marginal error is below `tol`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # recorded as met_rule
        _warm_up_ours(divergence, tol)
        start = time.process_time()
        solution = solve(problem.x, problem.y, divergence=divergence, epsilon=epsilon, tol=tol)
        seconds = time.process_time() - start
    plan = problem.plan(solution.f, solution.g, divergence, epsilon)
    return Run(problem, plan, int(solution.iterations), bool(solution.converged), seconds)


def _small_problem() -> Problem:
    return Problem(*torch.rand(2, 300, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0)))


@cache
def _warm_up(divergence: str) -> None:
    """Compile or load the kernels, so that no timing includes that."""
    next(sinkhorn_iterates(_small_problem().cost, divergence=divergence, epsilon=0.1))


@cache
def _warm_up_ours(divergence: str, tol: float) -> None:
    """Compile or load the kernels of `solve`, which differ between large and small ε."""
    problem = _small_problem()
    for epsilon in (1e-1, 1e-8):
        solve(problem.x, problem.y, divergence=divergence, epsilon=epsilon, tol=tol)
