"""The families of the stress test. Each draws a problem, and states what is promised of its answer.

A family takes the solver's options, the two sizes, and a list to which it appends a description of what it has drawn.
"""

import math
import random
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch

from fdiv_ot import fdiv_sinkhorn_loss, solve, solve_cost
from tests.stress import inputs, references
from tests.stress.inputs import log_uniform

MAX_POINTS = 5000
DIMENSIONS = 1, 1, 2, 2, 2, 3, 3, 3, 8, 16, 64, 1000
COSTS = "half_sqeuclidean", "half_sqeuclidean", "sqeuclidean", "euclidean", "cityblock", "cosine"
# These divergences allow a pair to have no mass, and so to be forbidden.
ALLOW_INF = "chi2", "kl", "hellinger", "js", "triangular"
ACCURACY, TOL = 0.05, 1e-3
# Where exact transport costs 0, a cost counts as right if it is below this share of the mean ordinary one.
ZERO = 1e-6
# A plan that carries less than this share of the mass has a warning of its own, and its cost is not compared.
VANISHED = 1e-6


class Case(NamedTuple):
    call: partial
    # This takes the result and whether there was a `ConvergenceWarning`. A failed assertion is a wrong answer.
    check: Callable


class NoReference(Exception):
    """The independent solver has not converged."""


def draw_points(options, n, m, label, cost=None):
    """Return two clouds and the name of a cost. To bound compiling, Numba gets most costs with two divergences."""
    d, scale = random.choice(DIMENSIONS), log_uniform(1e-3, 1e3)
    costs = COSTS if options["backend"] == "torch" or options["divergence"] in ("chi2", "kl") else COSTS[:3]
    cost = cost or random.choice(costs if d > 6 else costs[:5])
    kinds = [random.choice(inputs.CLOUDS)] * 2 if random.random() < 0.5 else random.choices(inputs.CLOUDS, k=2)
    label.extend([f"d = {d}", cost, *kinds])
    x, y = (scale * inputs.cloud(kind, count, d) for kind, count in zip(kinds, (n, m), strict=True))
    return x, y, cost


def draw_weights(n, m, label):
    kinds = ["uniform"] * 2 if random.random() < 0.3 else random.choices(inputs.WEIGHTS, k=2)
    label.append("weights " + " and ".join(kinds))
    return inputs.weights(kinds[0], n), inputs.weights(kinds[1], m)


def check_against_exact(solution, warned, exact, size, reference_error=1e-7):
    """`size` is that of the ordinary costs. The bounds must hold even after a warning."""
    cost, lower, upper = (each.item() for each in (solution.cost, solution.lower_bound, solution.upper_bound))
    figures = f"lower {lower:.6g}, cost {cost:.6g}, upper {upper:.6g}, exact {exact:.6g}"
    rounding = reference_error * abs(exact) + 1e-15 * size
    assert lower - rounding <= exact <= upper + rounding, f"a bound fails: {figures}"
    assert bool(solution.converged) != warned, "converged and the warning disagree"
    if solution.converged:
        assert abs(cost - exact) <= (ACCURACY * abs(exact) if abs(exact) > rounding else ZERO * size), figures
        assert solution.marginal_error <= TOL


def between_points(options, x, y, a, b, cost):
    def check(solution, warned):
        assert all(
            part.isfinite().all() for part in (*torch.autograd.grad(solution.cost, moving), solution.f, solution.g)
        )
        if x.shape[1] == 1:
            exact = references.exact_cost_on_a_line(x, y, a, b, cost)
        else:
            exact = references.exact_cost(references.cost_matrix(x, y, cost), a, b)
        costs = references.cost_matrix(x[:100], y[:100], cost)
        check_against_exact(solution, warned, exact, size := float(costs.median() or costs.mean()))
        if x.shape[1] <= 3 and options["backend"] == "numba" and not warned:  # The loss takes the fused solve.
            loss = fdiv_sinkhorn_loss(moving, y, a, b, cost=cost, **options)
            allowed = ACCURACY * exact if exact > 1e-15 * size else ZERO * size
            assert abs(loss.item() - exact) <= allowed, f"loss {loss.item():.6g}, exact {exact:.6g}"
            assert torch.autograd.grad(loss, moving)[0].isfinite().all()

    moving = x.clone().requires_grad_()
    return Case(partial(solve, moving, y, a, b, cost=cost, **options), check)


def clouds(options, n, m, label):
    x, y, cost = draw_points(options, n, m, label)
    return between_points(options, x, y, *draw_weights(n, m, label), cost)


def light_points(options, n, m, label):
    """One point is so light and so far that it adds its weight times its distance, and hardly affects the others.

    float64 does not resolve the potential of a still lighter column. `tests/solver/test_promise.py` has those.
    """
    x, y = (inputs.uniform(count, d) for d in [random.choice(DIMENSIONS[:-1])] for count in (n, m))
    rest = references.exact_cost(references.cost_matrix(x, y, "half_sqeuclidean"))
    weight, is_row = log_uniform(1e-10, 1e-8), random.random() < 0.3
    far = math.sqrt(2 * rest * log_uniform(0.1, 100) / weight) * inputs.cloud("sphere", 1, x.shape[1])
    label.append(f"d = {x.shape[1]}, {'row' if is_row else 'column'} of weight {weight:.1e}")
    exact = rest + weight * float(references.cost_matrix(far, x, "half_sqeuclidean").min())
    y, b = torch.cat([y, far]), torch.cat([references.normalised(None, m), y.new_tensor([weight])])

    def check(solution, warned):
        check_against_exact(solution, warned, exact, rest, reference_error=1e-5)

    return Case(partial(solve, *((y, x, b, None) if is_row else (x, y, None, b)), **options), check)


def near_copies(options, n, m, label):
    y, _, cost = draw_points(options, n, m, label)
    noise = 0 if random.random() < 0.1 else log_uniform(1e-7, 1e-1)
    label.append(f"noise {noise:.1e}")
    x = y + noise * y.abs().median() * torch.randn_like(y)
    return between_points(options, x[torch.randperm(len(x))], y, None, None, cost)


def matrices(options, n, m, label):
    kind, big = random.choice(inputs.MATRICES), inputs.big_cost(options["divergence"] in ALLOW_INF)
    label.extend([kind, f"big {big:g}"])
    costs, a, b = inputs.matrix(kind, *draw_weights(n, m, label), n, m, big)

    def check(solution, warned):
        ordinary = costs[costs < big]
        exact = references.exact_cost(costs, a, b, big) if len(ordinary) else big
        if isinstance(solution, ValueError):
            assert "infeasible" in str(solution) and exact == math.inf, f"refused: {solution}"
        else:
            assert exact < math.inf, "an infeasible matrix was not refused"
            check_against_exact(solution, warned, exact, float(ordinary.abs().mean()) if len(ordinary) else big)

    return Case(partial(solve_cost, costs, a, b, **options), check)


def draw_soft(options, n, m, label):
    """Return the arguments of `solve`, the cost matrix, and a typical cost. ρ spans eight orders of magnitude."""
    x, y, cost = draw_points(options, n, m, label)
    costs = references.cost_matrix(x, y, cost)
    typical = float(costs.median()) or 1.0
    rho, other = typical * log_uniform(1e-4, 1e4), typical * log_uniform(1e-4, 1e4)
    rho = random.choice([(rho, rho), (rho, rho), (rho, other), (rho, math.inf), (math.inf, rho)])
    a, b = map(references.normalised, draw_weights(n, m, label), costs.shape)
    b = b * random.choice((1, 1, log_uniform(0.3, 3)))
    label.append(f"rho {rho[0] / typical:.1e} and {rho[1] / typical:.1e}, mass {b.sum():.2f}")
    return {"x": x, "y": y, "a": a, "b": b, "cost": cost, "unbalanced": rho} | options, costs, typical


def soft_marginals(options, n, m, label):
    """At the default ε, the cost plus the penalties must lie near both ends of an independent bracket."""
    arguments, costs, typical = draw_soft(options, n, m, label)
    a, b, rho = map(arguments.get, ("a", "b", "unbalanced"))

    def check(solution, warned):
        low, high, penalties = references.soft_bracket(costs, a, b, rho, solution.f, solution.g)
        value, lower, upper = solution.cost.item() + penalties, solution.lower_bound.item(), solution.upper_bound.item()
        if value > (1 + ACCURACY) * low > 0 and not warned:  # sharper potentials give the bracket a higher low end
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                sharper = solve(**arguments, accuracy=ACCURACY / 10)
            low = max(low, references.soft_bracket(costs, a, b, rho, sharper.f, sharper.g)[0])
        figures = f"lower {lower:.6g}, value {value:.6g}, upper {upper:.6g}, exact from {low:.6g} to {high:.6g}"
        rounding = 1e-15 * typical
        assert lower <= high * (1 + 1e-7) + rounding and low <= upper * (1 + 1e-7) + rounding, f"crossed: {figures}"
        if not warned:
            slack = ZERO * typical if low <= 0 else 0
            assert (1 - ACCURACY) * min(high, upper) - slack <= value <= (1 + ACCURACY) * max(low, 0) + slack, figures

    return Case(partial(solve, **arguments), check)


def against_sinkhorn(options, n, m, label):
    """kl at a given ε, with soft marginals or hard ones."""
    arguments, costs, typical = draw_soft(options | {"divergence": "kl"}, n, m, label)
    if random.random() < 0.2:
        arguments |= {"unbalanced": (math.inf, math.inf), "b": arguments["b"] / arguments["b"].sum()}
    rho = arguments["unbalanced"]
    epsilon = log_uniform(0.03, 3) * min(typical, 3 * max(rho))
    label.append(f"epsilon {epsilon / typical:.1e}, hard {min(rho) == math.inf}")

    def check(solution, warned):
        plan, objective = _sinkhorn(costs, arguments["a"], arguments["b"], epsilon, rho, tol=1e-7)
        cost = float((plan * costs).sum())
        figures = f"cost {solution.cost:.6g} for {cost:.6g}, objective {solution.objective:.6g} for {objective:.6g}"
        if not warned:
            assert abs(solution.objective - objective) <= 0.01 * abs(objective) + 1e-12 * typical, figures
            assert plan.sum() < 3 * VANISHED or abs(solution.cost - cost) <= ACCURACY * cost + 1e-12 * typical, figures

    return Case(partial(solve, **arguments, epsilon=epsilon), check)


def debiased(options, n, m, label):
    """Between a cloud and its shift by t, the debiased loss is |t|² / 2 for every divergence and ε.

    Under kl, a noisy copy is compared with Sinkhorn's plans instead.
    """
    y, _, cost = draw_points(options, n, m, label, "half_sqeuclidean")
    typical = float(references.cost_matrix(y[:100], y[:100], cost).quantile(0.75)) or 1.0
    distance, epsilon = log_uniform(1e-3, 1) * math.sqrt(typical / y.shape[1]), log_uniform(0.03, 3) * typical
    value, is_noisy = random.choice(("cost", "objective")), options["divergence"] == "kl"
    label.append(f"{value}, distance {distance / math.sqrt(typical):.1e}, epsilon {epsilon / typical:.1e}")
    x = y + distance * torch.randn_like(y if is_noisy else y[0])
    moving = x.clone().requires_grad_()

    def check(loss, warned):
        expected, slope = (x - y).square().sum(1).mean() / 2, (x - y) / len(x)
        if is_noisy:
            a, expected, slope = references.normalised(None, len(y)), 0, 0
            for one, other, factor in ((x, y, 1), (x, x, -0.5), (y, y, -0.5)):
                costs = references.cost_matrix(one, other, cost)
                plan, objective = _sinkhorn(costs, a, a, epsilon)
                expected += factor * (objective if value == "objective" else (plan * costs).sum())
                slope += math.copysign(one is x, factor) * (plan.sum(1, True) * one - plan @ other)
        error = (torch.autograd.grad(loss, moving)[0] - slope).norm() / slope.norm()
        if not warned:
            assert abs(loss - expected) <= 0.1 * abs(expected), f"{loss:.6g} for {expected:.6g}"
            assert error <= 0.1, f"the gradient is {error:.0%} off"

    return Case(partial(fdiv_sinkhorn_loss, moving, y, epsilon=epsilon, debias=True, value=value, **options), check)


def _sinkhorn(*arguments, **options):
    if (reference := references.sinkhorn(*arguments, **options, max_iter=2000)) is None:
        raise NoReference
    return reference


# Each family, its share of the cases, and its largest size. The last three hold dense matrices in their references.
FAMILIES = [
    (light_points, 4, 1000),
    (clouds, 26, MAX_POINTS),
    (near_copies, 12, MAX_POINTS),
    (matrices, 28, MAX_POINTS),
    (soft_marginals, 14, 2500),
    (against_sinkhorn, 10, 400),
    (debiased, 6, 400),
]
