"""The cases of the stress test. Each family draws a problem, solves it, and asserts what is promised of the answer.

A family appends what it has drawn to `label`. A failed assertion is a wrong answer. What holds only of a converged
answer is not asserted after a `ConvergenceWarning`.
"""

import math
import random
import warnings
from functools import partial
from typing import NamedTuple
from unittest import mock

import torch

from fdiv_ot import ConvergenceWarning, fdiv_sinkhorn_loss, solve, solve_cost
from tests.stress import inputs, references
from tests.stress.inputs import log_uniform
from tests.support import DIVERGENCES, remedy_in

MAX_POINTS = 5000
DIMENSIONS = 1, 1, 2, 2, 2, 3, 3, 3, 8, 16, 64, 1000
COSTS = "half_sqeuclidean", "half_sqeuclidean", "sqeuclidean", "euclidean", "cityblock", "cosine"
# These divergences allow a pair to have no mass, and so to be forbidden.
ALLOW_INF = "chi2", "kl", "hellinger", "js", "triangular"
ACCURACY, TOL = 0.05, 1e-3
# Where exact transport costs 0, a cost counts as right if it is below this share of the largest ordinary one.
ZERO = 1e-6


class Setting(NamedTuple):
    """What all families draw alike."""

    options: dict
    n: int
    m: int
    label: list
    caught: list  # the warnings so far

    @property
    def warned(self):
        return any(each.category is ConvergenceWarning for each in self.caught)


class Verdict(NamedTuple):
    outcome: str  # "passed", "warned" or "wrong"
    label: str


def draw_points(setting, cost=None):
    """Return two clouds and the name of a cost. To bound compiling, Numba gets most costs with two divergences."""
    d, scale, options = random.choice(DIMENSIONS), log_uniform(1e-3, 1e3), setting.options
    costs = COSTS if options["backend"] == "torch" or options["divergence"] in ("chi2", "kl") else COSTS[:3]
    cost = cost or random.choice(costs if d > 6 else costs[:5])
    kinds = [random.choice(inputs.CLOUDS)] * 2 if random.random() < 0.5 else random.choices(inputs.CLOUDS, k=2)
    setting.label.extend([f"d = {d}", cost, *kinds])
    x, y = (scale * inputs.cloud(kind, count, d) for kind, count in zip(kinds, (setting.n, setting.m), strict=True))
    return x, y, cost


def draw_weights(setting):
    kinds = ["uniform"] * 2 if random.random() < 0.3 else random.choices(inputs.WEIGHTS, k=2)
    setting.label.append("weights " + " and ".join(kinds))
    return inputs.weights(kinds[0], setting.n), inputs.weights(kinds[1], setting.m)


def check_against_exact(setting, solution, exact, size):
    """`size` is that of the ordinary costs. The bounds must hold even after a warning."""
    cost, lower, upper = (float(each) for each in (solution.cost, solution.lower_bound, solution.upper_bound))
    figures = f"lower {lower:.6g}, cost {cost:.6g}, upper {upper:.6g}, exact {exact:.6g}"
    rounding = 1e-7 * abs(exact) + 1e-15 * size
    assert lower - rounding <= exact <= upper + rounding, f"a bound fails: {figures}"
    assert bool(solution.converged) != setting.warned, "converged and the warning disagree"
    if solution.converged:
        assert abs(cost - exact) <= (ACCURACY * abs(exact) if abs(exact) > rounding else ZERO * size), figures
        assert solution.marginal_error <= TOL


def check_points(setting, x, y, a, b, cost):
    solution = solve(x.requires_grad_(), y, a, b, cost=cost, **setting.options)
    assert all(part.isfinite().all() for part in (*torch.autograd.grad(solution.cost, x), solution.f, solution.g))
    x = x.detach()
    if x.shape[1] == 1:
        exact = references.exact_cost_on_a_line(x, y, a, b, cost)
    else:
        exact = references.exact_cost(references.cost_matrix(x, y, cost), a, b)
    size = float(references.cost_matrix(x[:100], y[:100], cost).median())
    check_against_exact(setting, solution, exact, size)


def clouds(setting):
    x, y, cost = draw_points(setting)
    check_points(setting, x, y, *draw_weights(setting), cost)


def near_copies(setting):
    y, _, cost = draw_points(setting)
    noise = 0 if random.random() < 0.1 else log_uniform(1e-7, 1e-1)
    setting.label.append(f"noise {noise:.1e}")
    x = y + noise * y.abs().median() * torch.randn_like(y)
    check_points(setting, x[torch.randperm(len(x))], y, None, None, cost)


def matrices(setting):
    kind, big = random.choice(inputs.MATRICES), inputs.big_cost(setting.options["divergence"] in ALLOW_INF)
    setting.label.extend([kind, f"big {big:g}"])
    costs, a, b = inputs.matrix(kind, *draw_weights(setting), setting.n, setting.m, big)
    ordinary = costs[costs < big]
    solution = refusal = None
    try:
        solution = solve_cost(costs, a, b, **setting.options)
    except ValueError as error:
        refusal = str(error)
    exact = references.exact_cost(costs, a, b, big) if len(ordinary) else big
    if refusal:
        assert "infeasible" in refusal and exact == math.inf, f"refused: {refusal}"
        return
    assert exact < math.inf or not solution.converged, "an infeasible matrix has converged"
    check_against_exact(setting, solution, exact, float(ordinary.abs().max()) if len(ordinary) else big)


def draw_soft(setting):
    """Return the arguments of `solve`, the cost matrix, and a typical cost. ρ spans eight orders of magnitude."""
    x, y, cost = draw_points(setting)
    costs = references.cost_matrix(x, y, cost)
    typical = float(costs.median()) or 1.0
    rho, other = typical * log_uniform(1e-4, 1e4), typical * log_uniform(1e-4, 1e4)
    rho = random.choice([(rho, rho), (rho, rho), (rho, other), (rho, math.inf), (math.inf, rho)])
    a, b = map(references.normalised, draw_weights(setting), costs.shape)
    b = b * random.choice((1, 1, log_uniform(0.3, 3)))
    setting.label.append(f"rho {rho[0] / typical:.1e} and {rho[1] / typical:.1e}, mass {b.sum():.2f}")
    return {"x": x, "y": y, "a": a, "b": b, "cost": cost, "unbalanced": rho}, costs, typical


def soft_marginals(setting):
    """At the default ε, weak duality certifies the answer: the plan's value must be near a dual value."""
    arguments, costs, typical = draw_soft(setting)
    solution, (a, b, rho) = solve(**arguments, **setting.options), map(arguments.get, ("a", "b", "unbalanced"))
    f = (costs - solution.g).where(b > 0, math.inf).amin(1)
    g = (costs - solution.f[:, None]).where(a[:, None] > 0, math.inf).amin(0)
    duals = [
        float(references.dual_terms(f, a, rho[0]) + references.dual_terms(g, b, rho[1]))
        for f, g in ((f, solution.g), (solution.f, g))
    ]
    primal = references.penalised_cost(solution.plan.to_dense(), costs, a, b, rho)
    lower, upper = float(solution.lower_bound), float(solution.upper_bound)
    figures = f"lower {lower:.6g}, upper {upper:.6g}, primal {primal:.6g}, duals {duals}"
    assert max(lower, *duals) <= upper * (1 + 1e-7) + 1e-15 * typical, f"the bounds cross: {figures}"
    if not setting.warned:
        assert abs(primal - max(lower, *duals)) <= ACCURACY * primal + (ZERO * typical if lower == 0 else 0), figures


def against_sinkhorn(setting):
    """kl at a given ε, with soft marginals or hard ones."""
    setting.options["divergence"] = "kl"
    arguments, costs, typical = draw_soft(setting)
    if random.random() < 0.2:
        arguments |= {"unbalanced": (math.inf, math.inf), "b": arguments["b"] / arguments["b"].sum()}
    rho = arguments["unbalanced"]
    epsilon = log_uniform(0.03, 3) * min(typical, 3 * max(rho))
    setting.label.append(f"kl, epsilon {epsilon / typical:.1e}, hard {min(rho) == math.inf}")
    solution = solve(**arguments, epsilon=epsilon, **setting.options)
    reference = references.sinkhorn(costs, arguments["a"], arguments["b"], epsilon, rho, 1e-7, 2000)
    if reference is not None and not setting.warned:
        plan, objective = reference
        cost = float((plan * costs).sum())
        figures = f"cost {solution.cost:.6g} for {cost:.6g}, objective {solution.objective:.6g} for {objective:.6g}"
        assert abs(solution.objective - objective) <= 0.01 * abs(objective) + 1e-12 * typical, figures
        # A plan of next to no mass comes with a warning of its own.
        assert setting.caught or abs(solution.cost - cost) <= ACCURACY * cost + 1e-12 * typical, figures


def debiased(setting):
    """Between a cloud and its shift by t, the debiased loss is |t|² / 2 for every divergence and ε.

    Under kl, a noisy copy is compared with Sinkhorn's plans too.
    """
    y, _, cost = draw_points(setting, "half_sqeuclidean")
    typical = float(references.cost_matrix(y[:100], y[:100], cost).quantile(0.75)) or 1.0
    distance, epsilon = log_uniform(1e-3, 1) * math.sqrt(typical / y.shape[1]), log_uniform(0.03, 3) * typical
    value, is_noisy = random.choice(("cost", "objective")), setting.options["divergence"] == "kl"
    setting.label.append(f"{value}, distance {distance / math.sqrt(typical):.1e}, epsilon {epsilon / typical:.1e}")
    x = y + distance * torch.randn_like(y if is_noisy else y[0])
    expected, slope = (x - y).square().sum(1).mean() / 2, (x - y) / len(x)
    if is_noisy:
        a, expected, slope = references.normalised(None, len(y)), 0, 0
        for one, other, factor in ((x, y, 1), (x, x, -0.5), (y, y, -0.5)):
            costs = references.cost_matrix(one, other, cost)
            if (reference := references.sinkhorn(costs, a, a, epsilon, max_iter=2000)) is None:
                return
            plan, objective = reference
            expected += factor * (objective if value == "objective" else (plan * costs).sum())
            slope += math.copysign(one is x, factor) * (plan.sum(1, True) * one - plan @ other)
    loss = fdiv_sinkhorn_loss(x.requires_grad_(), y, epsilon=epsilon, debias=True, value=value, **setting.options)
    error = (torch.autograd.grad(loss, x)[0] - slope).norm() / slope.norm()
    if not setting.warned:
        assert abs(loss - expected) <= 0.1 * abs(expected), f"{loss:.6g} for {expected:.6g}"
        assert error <= 0.1, f"the gradient is {error:.0%} off"


# Each family, its share of the cases, and its largest size. The last three hold dense matrices in their references.
FAMILIES = [
    (clouds, 30, MAX_POINTS),
    (near_copies, 12, MAX_POINTS),
    (matrices, 28, MAX_POINTS),
    (soft_marginals, 14, 2500),
    (against_sinkhorn, 10, 400),
    (debiased, 6, 400),
]


def run(seed, max_points=MAX_POINTS):
    """Draw the case of this seed, solve it, and judge the answer."""
    random.seed(seed)
    torch.manual_seed(seed)
    ((family, _, largest),) = random.choices(FAMILIES, [share for _, share, _ in FAMILIES])
    ((low, high),) = random.choices([(2, 30), (30, 400), (400, 2000), (2000, MAX_POINTS)], (20, 64, 13, 3))
    n = min(round(log_uniform(low, high)), largest, max_points)
    n, m = random.choice([(n, n), (n, n), (n, round(log_uniform(2, n))), (round(log_uniform(2, n)), n)])
    options = {"divergence": DIVERGENCES[seed % 8], "backend": "torch" if seed % 5 == 0 and n * m < 10**4 else "numba"}
    label = [f"seed {seed}: {family.__name__}", *options.values(), f"{n} x {m}"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        setting = Setting(options, n, m, label, caught)
        try:
            family(setting)
        except AssertionError as error:
            return Verdict("wrong", f"{', '.join(label)}: {error}")
    reasons = [str(each.message) for each in caught if each.category is ConvergenceWarning]
    if reasons and not _remedy_works(first_solve(seed, max_points), remedy_in(reasons[0])):
        return Verdict("wrong", f"{', '.join(label)}: the remedy fails: {reasons[0]}")
    return Verdict("warned" if reasons else "passed", ", ".join(label + reasons[:1]))


def _remedy_works(call, remedy):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return call is None or bool(call(**remedy).converged)


class _Intercepted(Exception):
    pass


def first_solve(seed, max_points=MAX_POINTS):
    """Return a case's call of `solve` or `solve_cost`, unmade; or None if it calls a loss, or forbids pairs."""

    def intercept(function, *arguments, **options):
        forbids = function is solvers["solve_cost"] and arguments[0].isinf().any()
        raise _Intercepted(None if forbids or "debias" in options else partial(function, *arguments, **options))

    solvers = {name: globals()[name] for name in ("solve", "solve_cost", "fdiv_sinkhorn_loss")}
    with mock.patch.dict(globals(), {name: partial(intercept, function) for name, function in solvers.items()}):
        try:
            run(seed, max_points)
        except _Intercepted as call:
            return call.args[0]
    return None
