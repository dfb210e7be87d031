"""Say why a solve fell short, and what to do about it."""

import math

import torch
from torch import Tensor

from ..costs import Matrix
from .measures import resolution
from .optimum import Optimum


def infeasible(optimum: Optimum) -> Tensor:
    """Items (B,) whose forbidden pairs provably leave no coupling.

    Columns that lack partners see g rise without bound. So Hall's condition is tested on the k columns with
    the largest g, for every k: the rows that may serve them must weigh at least as much as they do.
    """
    problem = optimum.problem
    if not (isinstance(problem.cost, Matrix) and problem.balanced):
        return torch.zeros_like(optimum.converged)
    order = optimum.iterate.g.argsort(1, descending=True)
    m = order.shape[1]
    first_served = order.argsort(1)[:, None].where(problem.cost.values < math.inf, m).amin(2)
    supply = problem.b.new_zeros(len(order), m + 1).scatter_add(1, first_served, problem.a)[:, :m].cumsum(1)
    return (problem.b.gather(1, order).cumsum(1) - problem.ranks.sum(supply)).amax(1) > 1e-9


def shortfall(optimum: Optimum, item: int, method: str, max_iter: int) -> str:
    """The end of a warning about one item."""
    error, tol = float(optimum.progress.error[item]), optimum.problem.tol
    epsilon, iterations = float(optimum.iterate.epsilon[item]), int(optimum.iterations[item])
    reached = (
        f"the marginal error is {error:.2g}, above tol={tol:g}, after {iterations} iterations at epsilon={epsilon:.3g}."
    )
    if iterations >= max_iter:
        faster = ", or use method='auto'" if method == "sinkhorn" else ""
        return f"{reached} Raise max_iter, epsilon or tol{faster}."
    step = float(resolution(optimum.problem, optimum.iterate)[item])
    if step > tol or epsilon < 1e-14 * float(optimum.spread[item]):
        return f"{reached} float64 cannot hold the potentials finely enough for that. Raise epsilon or tol."
    return f"{reached} It has stopped improving. Raise epsilon or tol."
