"""Say why a solve fell short, and what to do about it."""

import math

import torch
from torch import Tensor

from ..core.devices import running_sum
from ..core.errors import REMEDY_FACTOR, more_steps
from ..core.residuals import Residuals
from ..core.stopping import StopCriteria, residual_ratio
from ..core.tuning import EPSILON_GRID, REFERENCE_TOL
from ..geometry.problem import Problem
from .epsilon import default_epsilon
from .optimum import Optimum

# A set of columns must outweigh its partners by more than this, which rounding in the sums cannot explain.
HALL_SLACK = 1e-12
# Below this share of the spread, one rounding in a potential moves an exponent by about a hundredth.
UNRESOLVED_EPSILON = 1e-14
# Beside a column whose costs are this many spreads, float64 may not resolve its potential at the default ε.
UNRESOLVED_COST = 1e9
# chi2 reaches this accuracy where other divergences would need a lower ε than float64 resolves.
MODERATE_ACCURACY = 0.01


def infeasible(problem: Problem, g: Tensor) -> Tensor:
    """Mark the items (B,) whose forbidden pairs provably leave no coupling.

    Columns that lack partners see g rise without bound. So Hall's condition is tested on the k columns with
    the largest g, for every k: the rows that may serve them must weigh at least as much as they do, less the
    weight that a partial plan leaves unused.
    """
    order = g.argsort(1, descending=True)
    first_served = problem.cost.least_allowed(order.argsort(1)) if not problem.is_soft else None
    if first_served is None:
        return torch.zeros_like(g[:, 0], dtype=torch.bool)
    m = order.shape[1]
    supply = problem.b.new_zeros(len(order), m + 1).scatter_add(1, first_served, problem.a)[:, :m]
    unserved = running_sum(problem.b.gather(1, order) - problem.rows.total(supply)) - problem.spare
    return problem.agreed((unserved / problem.columns.mass).amax(1)) > HALL_SLACK


def is_beyond_float64(residuals: Residuals, criteria: StopCriteria, epsilon: Tensor) -> Tensor:
    """Mark the items (B, 1) for which rounding in the potentials alone keeps the marginals from `tol` at this ε."""
    return (EPSILON_GRID * residuals.rounding_error > criteria.tol) | (epsilon < UNRESOLVED_EPSILON * criteria.spread)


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
    cause = "It has stopped improving."
    if is_beyond_float64(residuals, criteria, optimum.iterate.epsilon)[item]:
        cause = "float64 cannot hold the potentials finely enough for that."
    return f"{reached} {cause} {_remedy(optimum, item, feasible)}"


def _remedy(optimum: Optimum, item: int, feasible: bool) -> str:
    """Name the option to change, with a value at which a solve that has stalled can be expected to converge."""
    problem, phi, error = optimum.problem, optimum.problem.divergence, float(optimum.residuals.error[item])
    farthest = float(torch.as_tensor(optimum.scales.sensitivity.move_cost)[item].max())
    if not problem.cost.is_stored and farthest > UNRESOLVED_COST * float(optimum.scales.spread[item]):
        advice = "Some points of y lie too far from the rest. Remove them, swap x and y, or pass"
        return f"{advice} epsilon={farthest:.2g}."
    if problem.tol < error < REFERENCE_TOL:
        return f"Pass tol={min(REMEDY_FACTOR * error, REFERENCE_TOL):.1g}."
    if MODERATE_ACCURACY <= optimum.criteria.accuracy < math.inf and (phi.has_pole or phi.tail == "power"):
        return "This divergence needs a very low epsilon to come near exact transport. Pass divergence='chi2'."
    if feasible:
        return "Pass accuracy=inf to accept a larger epsilon, and read the gap from lower_bound and upper_bound."
    # The error that rounding leaves is inversely proportional to ε.
    factor = REMEDY_FACTOR * max(1.0, float(optimum.residuals.rounding_error[item]) / problem.tol)
    usual = float(default_epsilon(problem, optimum.scales)[item])
    return f"Pass epsilon={max(usual, factor * float(optimum.iterate.epsilon[item])):.2g}, or more."
