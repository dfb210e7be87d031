"""Answers that owe nothing to the solver: POT's network simplex, SciPy's assignment, sorting, and plain Sinkhorn."""

import math

import ot
import torch
from scipy.optimize import linear_sum_assignment

# The network simplex adds costs to each other, so it gets none above this many times the range of the ordinary ones.
SIMPLEX_RANGE = 1e5
# It leaves masses of about this size, which are rounding, on pairs that carry none.
SIMPLEX_DUST = 1e-15


def cost_matrix(x, y, cost):
    x, y = x.double(), y.double()
    if cost == "cosine":
        x, y = (side / side.norm(dim=1, keepdim=True) for side in (x, y))
    if cost == "cityblock":
        return torch.cdist(x, y, p=1)
    distances = torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist")
    return distances if cost == "euclidean" else distances.square() / (1 if cost == "sqeuclidean" else 2)


def exact_cost(costs, a=None, b=None, big=math.inf):
    """Return the cost of exact transport, which is inf if no coupling exists. Costs from `big` up are big-M."""
    n, m = costs.shape
    ordinary = costs[costs < big]
    limited = costs.clamp_max(
        ordinary.max() + SIMPLEX_RANGE * (ordinary.max() - ordinary.min()).maximum(ordinary.abs().max())
    )
    if a is None and b is None and n == m:
        return float(costs[linear_sum_assignment(limited.numpy())].mean())
    a, b = (normalised(weights, count) for weights, count in ((a, n), (b, m)))
    shifted = limited - limited.min()
    plan = torch.from_numpy(ot.emd(a.numpy(), b.numpy(), (shifted / (shifted.max() + 1e-300)).numpy(), 10**9))
    used = plan > SIMPLEX_DUST * (costs >= big)
    return float(plan[used] @ costs[used])


def exact_partial_cost(costs, a, b, mass, big=1e8):
    """Return the least cost of moving this mass, by a further row and column that take what stays behind.

    That is the reduction which `ot.partial.partial_wasserstein` uses. Costs are raised so that no more is moved.
    """
    a, b = (normalised(None, count) if w is None else w.double() for w, count in zip((a, b), costs.shape, strict=True))
    least = min(float(costs.min()), 0.0)
    bordered = torch.nn.functional.pad(costs.double() - least, (0, 1, 0, 1))
    ordinary = bordered[bordered < big - least].max()
    bordered[-1, -1] = math.inf if (costs >= big).any() else 1 + 2 * ordinary
    spares = (b.sum() - mass).clamp_min(0)[None], (a.sum() - mass).clamp_min(0)[None]
    a, b = torch.cat([a, spares[0]]), torch.cat([b, spares[1]])
    return exact_cost(bordered, a, b, big - least) * float(a.sum()) + least * mass


def exact_cost_on_a_line(x, y, a, b, cost):
    """Every convex cost is least for the monotone coupling, which pairs equal quantiles."""
    (x, of_x), (y, of_y) = x.double()[:, 0].sort(), y.double()[:, 0].sort()
    if a is None and b is None and len(x) == len(y):
        masses, differences = normalised(None, len(x)), x - y
    else:
        up_to_x, up_to_y = normalised(a, len(x))[of_x].cumsum(0), normalised(b, len(y))[of_y].cumsum(0)
        ends = torch.cat([up_to_x, up_to_y]).sort().values
        masses = ends.diff(prepend=ends.new_zeros(1))
        rows, columns = (torch.searchsorted(each[:-1], ends - masses / 2) for each in (up_to_x, up_to_y))
        differences = x[rows] - y[columns]
    return float(masses @ cost_matrix(differences[:, None], torch.zeros(1, 1), cost)[:, 0])


def normalised(weights, count):
    weights = torch.ones(count, dtype=torch.float64) if weights is None else weights.double()
    return weights / weights.sum()


def sinkhorn(costs, a, b, epsilon, rho=(math.inf, math.inf), tol=1e-10, max_iter=20_000):
    """Return the plan and the objective under kl by the log-domain iteration, or None if that has not converged.

    With a soft side, each iteration also moves a constant between f and g to its best value.
    """
    f, g, logs = torch.zeros_like(a), torch.zeros_like(b), (a.log(), b.log())
    for _ in range(max_iter):
        previous = f
        g = -epsilon / (1 + epsilon / rho[1]) * (logs[0][:, None] + (f[:, None] - costs) / epsilon).logsumexp(0)
        f = -epsilon / (1 + epsilon / rho[0]) * (logs[1] + (g - costs) / epsilon).logsumexp(1)
        if ((f - previous).abs() <= tol * epsilon + 1e-15 * f.abs()).all():
            plan = (logs[0][:, None] + logs[1] + (f[:, None] + g - costs) / epsilon).exp()
            return plan, dual_terms(f, a, rho[0]) + dual_terms(g, b, rho[1]) - epsilon * (
                plan.sum() - a.sum() * b.sum()
            )
        if min(rho) < math.inf:
            of_rows, of_columns = (logs[0] - f / rho[0]).logsumexp(0), (logs[1] - g / rho[1]).logsumexp(0)
            f = f + (of_rows - of_columns) / (1 / rho[0] + 1 / rho[1])
    return None


def dual_terms(potential, weights, rho):
    terms = potential if rho == math.inf else -rho * (-potential / rho).expm1()
    return (weights * terms)[weights > 0].sum()


def soft_bracket(costs, a, b, rho, f, g):
    """Return two bounds on exact transport with soft marginals, and the penalties at the marginals that f and g imply.

    The potentials only make the bounds tight. By weak duality, any potential and its hard c-transform give a lower one.
    Exact transport between any two marginals of equal mass, plus their penalties, gives an upper one.
    """
    costs, f, g, a, b = costs[a > 0][:, b > 0], f[a > 0], g[b > 0], a[a > 0], b[b > 0]
    pairs = ((costs - g).amin(1), g), (f, (costs - f[:, None]).amin(0)), (costs.amin(1), 0 * g)
    low = max(float((dual_terms(f, a, rho[0]) + dual_terms(g, b, rho[1])).nan_to_num(-math.inf)) for f, g in pairs)
    marginals = [(a * (-f / rho[0]).exp()).clamp_min(1e-300), (b * (-g / rho[1]).exp()).clamp_min(1e-300)]
    mass = marginals[rho[1] > rho[0]].sum()  # the stiffer side's
    marginals = [marginal * (mass / marginal.sum()) for marginal in marginals]
    penalties = 0.0
    for marginal, weights, price in zip(marginals, (a, b), rho, strict=True):
        if price < math.inf:
            penalties += price * float((torch.xlogy(marginal, marginal / weights) - marginal + weights).sum())
    high = float(mass) * exact_cost(costs, *marginals) + penalties if mass.isfinite() else math.inf
    return low, high, penalties
