"""Say why a solve fell short, and what to do about it."""

import torch
from torch import Tensor

from ..core.devices import running_sum
from ..core.stopping import residual_ratio
from ..core.tuning import EPSILON_GRID
from .optimum import Optimum

# A set of columns must outweigh its partners by more than this, which rounding in the sums cannot explain.
HALL_SLACK = 1e-9
# Below this share of the spread, one rounding in a potential moves an exponent by about a hundredth.
UNRESOLVED_EPSILON = 1e-14


def infeasible(optimum: Optimum) -> Tensor:
    """Mark the items (B,) whose forbidden pairs provably leave no coupling.

    Columns that lack partners see g rise without bound. So Hall's condition is tested on the k columns with
    the largest g, for every k: the rows that may serve them must weigh at least as much as they do.
    """
    problem = optimum.problem
    order = optimum.iterate.g.argsort(1, descending=True)
    first_served = problem.cost.least_allowed(order.argsort(1)) if problem.balanced else None
    if first_served is None:
        return torch.zeros_like(optimum.converged)
    m = order.shape[1]
    supply = problem.b.new_zeros(len(order), m + 1).scatter_add(1, first_served, problem.a)[:, :m]
    return problem.agreed(running_sum(problem.b.gather(1, order) - problem.rows.total(supply)).amax(1)) > HALL_SLACK


def explanation(optimum: Optimum, item: int, method: str, max_iter: int) -> str:
    """Return the end of the warning about one item: which part of the stopping test it failed, and a remedy."""
    residuals, criteria = optimum.residuals, optimum.criteria
    error, tol = float(residuals.error[item]), optimum.problem.tol
    epsilon, iterations = float(optimum.iterate.epsilon[item]), int(optimum.iterations[item])
    remedy = "epsilon or tol"
    if not error <= tol:
        fault = f"above tol={tol:g}"
    elif residual_ratio(residuals, criteria)[item] > 1:
        fault = "but it lies where it could change the cost or an outlier's gradient"
    else:
        fault, remedy = f"but the cost is not proven to be within accuracy={criteria.accuracy:g}", "accuracy or tol"
    reached = f"the marginal error is {error:.2g}, {fault}, after {iterations} iterations at epsilon={epsilon:.3g}."
    if iterations >= max_iter:
        faster = ", or use method='auto'" if method == "sinkhorn" else ""
        return f"{reached} Raise max_iter, {remedy}{faster}."
    at_rounding = EPSILON_GRID * float(residuals.rounding_error[item]) > tol
    if at_rounding or epsilon < UNRESOLVED_EPSILON * float(criteria.spread[item]):
        return f"{reached} float64 cannot hold the potentials finely enough for that. Raise {remedy}."
    return f"{reached} It has stopped improving. Raise {remedy}."
