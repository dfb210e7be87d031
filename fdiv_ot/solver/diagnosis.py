"""Say why a solve fell short, and what to do about it."""

import torch
from torch import Tensor

from ..core.devices import running_sum
from ..core.errors import REMEDY_FACTOR, more_steps
from ..core.stopping import residual_ratio
from ..core.tuning import EPSILON_GRID, MIN_PLAN_MASS, REFERENCE_TOL
from .epsilon import default_epsilon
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
    feasible = bool(residual_ratio(residuals, criteria)[item] <= 1)
    if feasible:
        fault = f"but the cost is not proven to be within accuracy={criteria.accuracy:g}"
    elif error <= tol:
        fault = "but it lies where it could change the cost or an outlier's gradient"
    else:
        fault = f"above tol={tol:g}"
    reached = f"the marginal error is {error:.2g}, {fault}, after {iterations} iterations at epsilon={epsilon:.3g}."
    if iterations >= max_iter and method == "sinkhorn":
        return f"{reached} Raise max_iter, or pass method='auto' and {more_steps(max_iter)}."
    if iterations >= max_iter:
        return f"{reached} Raise max_iter: pass {more_steps(max_iter)}."
    at_rounding = EPSILON_GRID * float(residuals.rounding_error[item]) > tol
    cause = "It has stopped improving."
    if at_rounding or epsilon < UNRESOLVED_EPSILON * float(criteria.spread[item]):
        cause = "float64 cannot hold the potentials finely enough for that."
    return f"{reached} {cause} {_remedy(optimum, item, feasible)}"


def _remedy(optimum: Optimum, item: int, feasible: bool) -> str:
    """Name the option to change, with a value at which a solve that has stalled can be expected to converge."""
    problem, error = optimum.problem, float(optimum.residuals.error[item])
    if feasible:
        return "Pass accuracy=inf to accept a larger epsilon, and read the gap from lower_bound and upper_bound."
    if problem.tol < error < REFERENCE_TOL:
        return f"Pass tol={min(REMEDY_FACTOR * error, REFERENCE_TOL):.1g}."
    usual = float(default_epsilon(problem, optimum.scales)[item])
    return f"Pass epsilon={max(usual, REMEDY_FACTOR * float(optimum.iterate.epsilon[item])):.2g}, or more."


def vanished_mass(optimum: Optimum) -> str:
    """Return a warning if soft marginals have left some item next to no mass to transport, or else an empty string."""
    problem = optimum.problem
    if any(penalty.is_hard for penalty in problem.penalties):
        return ""
    share = problem.rows.integrate(optimum.iterate.row_mass) / problem.unit_mass
    if not (vanished := problem.agreed(share < MIN_PLAN_MASS)).any():
        return ""
    # At this ρ, even the plan that ignores all costs would keep more than half of its mass.
    typical = problem.columns.integrate(optimum.scales.column_means(problem.cost.tensors)) / problem.columns.mass
    return (
        f"With these soft marginals, the plan carries only {float(share.min()):.1g} of the mass, so the loss has "
        "next to no gradient. unbalanced is in the units of the cost, and is far below the costs of these data. "
        f"Pass unbalanced={float(typical[vanished].max()):.2g} to keep most of the mass."
    )
