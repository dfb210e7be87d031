"""Partial transport against POT's exact solver, a conic solver and finite differences."""

import copy
import math
import pickle

import cvxpy
import pytest
import torch
from torch.testing import assert_close

from fdiv_ot import ConvergenceWarning, FDivSinkhornLoss, fdiv_sinkhorn_loss, solve, solve_cost
from tests.stress import cases, matching
from tests.stress.references import exact_partial_cost
from tests.support import CONIC, clouds, every_backend, every_solver, half_squared, weights

pytestmark = pytest.mark.slow


def check(solution, costs, mass, a=None, b=None):
    """Hold a solution to the exact cost, and its plan to the mass and to both limits."""
    a, b = (torch.ones(n).double() / n if w is None else w for w, n in zip((a, b), costs.shape, strict=True))
    exact, plan = exact_partial_cost(costs, a, b, mass), solution.plan.to_dense().double()
    rounding = 1e-7 * abs(exact) + 1e-12
    assert solution.converged and abs(solution.cost - exact) <= 0.05 * abs(exact) + rounding
    assert solution.lower_bound - rounding <= exact <= solution.upper_bound + rounding
    assert solution.upper_bound - solution.lower_bound <= 0.15 * abs(exact) + rounding
    excess = (plan.sum(1) - a).clamp_min(0).sum() + (plan.sum(0) - b).clamp_min(0).sum()
    assert excess <= 1e-3 * mass and abs(plan.sum() - mass) <= 1e-3 * mass


@every_solver
@pytest.mark.parametrize("mass", [0.05, 0.6, 1.0])
def test_points_against_exact_partial_transport(options, mass, request):
    if options["divergence"] == "reverse_chi2" and mass < 1:
        reason = "At the low ε that this divergence needs, each capped row pins the price, and the solve warns."
        request.applymarker(pytest.mark.xfail(reason=reason, raises=ConvergenceWarning, strict=True))
        options = options | {"max_iter": 100}
    x, y = clouds(70, 90)
    check(solve(x, y, mass=mass, **options), half_squared(x, y), mass)


@every_solver
def test_the_regularised_problem_against_a_conic_solver(options):
    (x, y), a, b, epsilon = clouds(7, 9), 1.3 * weights(7), 0.9 * weights(9), 0.02
    costs, plan = half_squared(x, y), cvxpy.Variable((7, 9), nonneg=True)
    penalty = cvxpy.sum(CONIC[options["divergence"]](plan, (a[:, None] * b).numpy()))
    limits = [cvxpy.sum(plan, 1) <= a.numpy(), cvxpy.sum(plan, 0) <= b.numpy(), cvxpy.sum(plan) == 0.7]
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum(cvxpy.multiply(costs.numpy(), plan)) + epsilon * penalty), limits)
    optimum = problem.solve(solver=cvxpy.CLARABEL)
    solution = solve(x, y, a, b, mass=0.7, epsilon=epsilon, tol=1e-5, **options)
    assert solution.objective.item() == pytest.approx(optimum, rel=1e-5) and solution.duality_gap < 1e-5
    assert_close(solution.plan.to_dense(), torch.tensor(plan.value), rtol=0, atol=3e-5)
    assert solution.f.max() == 0


@pytest.mark.parametrize("cost", ["half_sqeuclidean", "euclidean"])
@pytest.mark.parametrize(("n", "m", "d"), [(1500, 1200, 3), (900, 40, 2), (30, 700, 1), (300, 300, 40), (1, 5, 2)])
def test_sizes_and_dimensions(n, m, d, cost):
    x, y = clouds(n, m, d)
    check(solve(x, y, mass=0.7, cost=cost), half_squared(x, y) if cost != "euclidean" else torch.cdist(x, y), 0.7)


@every_backend
@pytest.mark.parametrize("kind", ["negative", "ties", "constant", "forbidden", "big-M"])
def test_matrices(backend, kind):
    costs, barred = torch.rand(60, 50).double(), torch.rand(60, 50) < 0.9
    barred[:5] = True
    costs = {
        "negative": costs - 3,
        "ties": (costs * 40).floor() + 1,
        "constant": 0 * costs + 2,
        "forbidden": costs.masked_fill(barred, math.inf),
        "big-M": costs.masked_fill(barred, 1e9),
    }[kind]
    check(solve_cost(costs, mass=0.6, backend=backend), costs, 0.6)


@pytest.mark.parametrize("kind", ["counts", "whole side", "float32", "twelve orders", "zeros", "duplicates", "copies"])
def test_awkward_weights_and_points(kind):
    (x, y), a, b, mass = clouds(240, 300), weights(240), weights(300), 0.5
    if kind in ("counts", "whole side"):
        a, b, mass = torch.ones(240).double(), torch.ones(300).double(), 150 if kind == "counts" else 240
    if kind == "float32":
        a, b, mass = a.float().double(), b.float().double(), 1.0
    if kind == "twelve orders":
        a, b = (w / w.sum() for w in (10 ** (-12 * torch.rand(n).double()) for n in (240, 300)))
    if kind == "zeros":
        a, b = a * (torch.arange(240) % 4 > 0), b * (torch.arange(300) % 3 > 0)
    if kind == "duplicates":
        x, y = x[:60].repeat(4, 1), y[:30].repeat(10, 1)
    if kind == "copies":
        y[:200] = x[:200]
    check(solve(x, y, a, b, mass=mass), half_squared(x, y), min(mass, a.sum().item(), b.sum().item()), a, b)


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("beyond", [-1e-2, 1e-5, 3e-4])
def test_a_mass_at_which_a_far_outlier_is_just_needed(side, beyond):
    points = list(clouds(100, 100))
    points[side][0] = 300
    check(solve(*points, mass=0.99 + beyond), half_squared(*points), 0.99 + beyond)


def test_a_light_far_row_that_is_just_needed():
    assert cases.run(98, families=matching.FAMILIES).outcome == "passed"


@pytest.mark.parametrize("divergence", ["chi2", "kl", "hellinger"])
def test_first_and_second_derivatives_by_finite_differences(divergence):
    inputs = [each.requires_grad_() for each in (*clouds(5, 6), 1.2 * weights(5), weights(6))]
    options = {"divergence": divergence, "mass": 0.75, "epsilon": 0.03, "tol": 1e-12, "backend": "torch"}

    def objective(*inputs):
        return fdiv_sinkhorn_loss(*inputs, value="objective", **options)

    def implicit(*inputs):
        solution = solve(*inputs, gradient="implicit", **options)
        return solution.cost, solution.plan.to_dense(), solution.f, solution.g, solution.barycentric_map()

    assert torch.autograd.gradcheck(objective, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(objective, inputs, fast_mode=True)
    assert torch.autograd.gradcheck(implicit, inputs, fast_mode=True)
    assert torch.autograd.gradcheck(
        lambda x, y: implicit(x, y, *map(torch.detach, inputs[2:])), inputs[:2], fast_mode=True
    )


@every_backend
def test_a_padded_batch_and_a_packed_one(backend):
    (x, y), counts = clouds(50, 40, batch=(3,)), (50, 20, 0)
    mask, loss = torch.arange(50) < torch.tensor(counts)[:, None], FDivSinkhornLoss(backend=backend, mass=0.4)
    padded = x.masked_fill(~mask[..., None], math.nan).requires_grad_()
    loss.reduction, loss.empty = "none", "ignore"
    values = loss(padded, y, x_mask=mask)
    costs = [half_squared(x[k, :count], y[k]) for k, count in enumerate(counts[:2])]
    expected = torch.tensor([exact_partial_cost(each, None, None, 0.4) for each in costs] + [0]).double()
    assert_close(values, expected, rtol=0.05, atol=0)
    assert_close(loss(x[mask], y, x_batch=mask.nonzero()[:, 0]), expected, rtol=0.05, atol=0)
    assert not torch.autograd.grad(values.sum(), padded)[0][~mask].any()


def test_warm_starts_follow_both_clouds():
    x, y = clouds(600, 600)
    first = solve(x, y, mass=0.5)
    for moved in (x + 1e-4, y), (x, y + 1e-4):
        second = solve(*moved, mass=0.5, init=first)
        assert second.stats["start"] == "warm" and second.iterations < first.iterations
        check(second, half_squared(*moved), 0.5)
    check(solve(x, y, mass=0.8, init=first), half_squared(x, y), 0.8)


def test_screening_in_many_dimensions():
    x, y = clouds(2500, 2500, 64)
    check(solve(x, y, mass=0.5), torch.cdist(x, y).square() / 2, 0.5)


def test_storing_and_vmap():
    x, y = clouds(40, 30, batch=(2,))
    solution = solve(x, y, mass=0.5)
    assert solution.__getstate__()["format"] == 3 and solve(x, y).__getstate__()["format"] == 2
    exact = torch.tensor([exact_partial_cost(costs, None, None, 0.5) for costs in half_squared(x, y)], dtype=x.dtype)
    for other in pickle.loads(pickle.dumps(solution)), copy.deepcopy(solution):
        assert_close(other.plan.to_dense(), solution.plan.to_dense())
        assert (other.lower_bound <= exact).all() and (exact <= other.upper_bound).all()
    assert_close(torch.vmap(FDivSinkhornLoss(mass=0.5))(x, y), solution.cost)


X = torch.rand(4, 2)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: solve(X, X, mass=1.01), ValueError, "mass=1.01 cannot be moved.*Lower mass"),
        (lambda: solve(X, X, b=torch.ones(4) / 10, mass=0.5), ValueError, "total weight of b"),
        (lambda: solve_cost(torch.ones(4, 4).index_fill(1, torch.arange(2), math.inf), mass=0.6), ValueError, "Lower"),
        (lambda: solve(X, X, mass=0), ValueError, "mass must be positive"),
        (lambda: solve(X, X, mass=torch.ones(())), TypeError, "mass must be a number"),
        (lambda: solve(X, X, mass=0.5, unbalanced=1.0), ValueError, "together with unbalanced"),
        (lambda: solve(X, X, mass=0.5, method="sinkhorn"), ValueError, "together with method"),
        (lambda: FDivSinkhornLoss(mass=0.5, debias=True), ValueError, "together with debias"),
        (lambda: solve(X, X + 1, mass=0.5).permutation(), ValueError, "mass is set"),
        (lambda: solve(X, X + 1, mass=0.5).rounded(), ValueError, "mass is set"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
