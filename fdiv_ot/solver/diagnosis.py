"""Say why a solve fell short, and what to do about it."""

import math

import torch
from torch import Tensor

from ..core.control import NOTCH, shortfall
from ..core.devices import running_sum
from ..geometry.costs import Matrix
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
    supply = problem.b.new_zeros(len(order), m + 1).scatter_add(1, first_served, problem.a)[:, :m]
    return problem.ranks.agreed(running_sum(problem.b.gather(1, order) - problem.ranks.sum(supply)).amax(1)) > 1e-9


def explanation(optimum: Optimum, item: int, method: str, max_iter: int) -> str:
    """The end of a warning about one item."""
    found, aim = optimum.found, optimum.aim
    error, tol = float(found.error[item]), optimum.problem.tol
    epsilon, iterations = float(optimum.iterate.epsilon[item]), int(optimum.iterations[item])
    remedy = "epsilon or tol"
    if not error <= tol:
        fault = f"above tol={tol:g}"
    elif shortfall(found, aim)[item] > 1:
        fault = "but it lies where it could change the cost or a far point's gradient"
    else:
        fault, remedy = f"but the cost is not proven to be within accuracy={aim.accuracy:g}", "accuracy or tol"
    reached = f"the marginal error is {error:.2g}, {fault}, after {iterations} iterations at epsilon={epsilon:.3g}."
    if iterations >= max_iter:
        faster = ", or use method='auto'" if method == "sinkhorn" else ""
        return f"{reached} Raise max_iter, {remedy}{faster}."
    if NOTCH * float(found.resolution[item]) > tol or epsilon < 1e-14 * float(aim.spread[item]):
        return f"{reached} float64 cannot hold the potentials finely enough for that. Raise {remedy}."
    return f"{reached} It has stopped improving. Raise {remedy}."
