"""Exact transport lies between `lower_bound` and `upper_bound`, and at the defaults they are close."""

import math
import pickle

import cvxpy
import pytest
import torch
from pytest import approx

from benchmarks.kinds import Kinds
from fdiv_ot import ConvergenceWarning, solve, solve_cost
from fdiv_ot.frontend import chunks
from tests.support import clouds, conic, every_backend, every_divergence, exact, half_squared, marginal_error, weights

pytestmark = pytest.mark.slow


def assert_between(solution, value):
    assert solution.lower_bound <= value * (1 + 1e-12) and value <= solution.upper_bound * (1 + 1e-12)


@every_divergence
@pytest.mark.parametrize("epsilon", [None, 0.3])
def test_weighted_clouds(divergence, epsilon):
    (x, y), a, b = clouds(70, 50), weights(70), weights(50) * (torch.rand(50) < 0.8)
    solution = solve(x, y, a, b, divergence=divergence, epsilon=epsilon)
    assert_between(solution, exact(half_squared(x, y), a, b))
    assert solution.upper_bound.item() == approx(solution.cost.item(), rel=0.02)


@every_backend
@pytest.mark.parametrize("as_matrix", [False, True])
def test_they_hold_without_convergence(backend, as_matrix):
    x, y = torch.randn(2, 90, 2, dtype=torch.float64)
    with pytest.warns(ConvergenceWarning):
        options = {"epsilon": 1e-4, "max_iter": 1, "backend": backend}
        solution = solve_cost(half_squared(x, y), **options) if as_matrix else solve(x, y, **options)
    assert_between(solution, exact(half_squared(x, y)))


@pytest.mark.parametrize("kind", ["surfaces", "one_surface", "gaussians", "colours", "line", "far_targets"])
@pytest.mark.parametrize("n", [1500, 15_000])
def test_they_are_close_at_the_defaults(kind, n):
    x, y, _ = Kinds().draw(kind, n, 0)
    for solution in [solve(x, y), *([solve_cost(half_squared(x, y))] if n < 2000 else [])]:
        assert solution.lower_bound <= solution.upper_bound <= 1.15 * solution.lower_bound


@every_backend
@pytest.mark.parametrize("rho", [(0.2, 0.5), (0.2, math.inf), (math.inf, 0.2)])
def test_soft_marginals_count_their_penalties(backend, rho):
    (x, y), a, b = clouds(14, 11), weights(14), 1.5 * weights(11)
    value, _ = conic(half_squared(x, y), a, b, lambda plan, _: cvxpy.multiply(0, plan), 0, rho)
    solution = solve(x, y, a, b, unbalanced=rho, backend=backend)
    assert solution.lower_bound - 1e-7 <= value <= solution.upper_bound + 1e-7 <= 1.1 * value


def test_a_batch_with_masks_duplicates_and_a_nan(monkeypatch):
    x, y = clouds(40, 30, batch=(3,), dtype=torch.float32)
    x[0, 20:], x[2, 0], mask = x[0, :20], math.nan, torch.rand(3, 30) < 0.8
    solution = solve(x.requires_grad_(), y, y_mask=mask, check_finite=False)
    monkeypatch.setattr(chunks, "CHUNK_POINTS", 100)
    for each in solution, pickle.loads(pickle.dumps(solution)), solve(x, y, y_mask=mask, check_finite=False):
        bound = each.upper_bound
        assert bound.shape == (3,) and bound.dtype == torch.float32 and not bound.requires_grad and bound[2].isnan()
        for item in range(2):
            value = exact(half_squared(x[item].double(), y[item, mask[item]].double()))
            assert value <= bound[item] <= 1.1 * value


@pytest.mark.parametrize("big", [1e9, 1e20, math.inf])
def test_rounding_avoids_big_m_costs(big):
    costs, barred = torch.rand(1000, 1000, dtype=torch.float64), (torch.rand(1000, 1000) < 0.95).fill_diagonal_(False)
    solution, value = solve_cost(costs.masked_fill(barred, big)), exact(costs.masked_fill(barred, 1e3))
    plan = solution.rounded().to_dense()
    assert marginal_error(plan) < 1e-11 and not plan[barred].any()
    assert_between(solution, value)
    assert max((plan * costs).sum(), solution.upper_bound) <= 1.08 * value
