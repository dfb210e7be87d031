import math
import subprocess
import sys

import ot
import pytest
import torch
from scipy.optimize import linear_sum_assignment

from fdiv_ot import ConvergenceWarning, solve, solve_cost
from fdiv_ot.assignment import host_cost
from fdiv_ot.assignment.tuning import DENSE_POINTS
from tests.support import clouds, half_squared, marginal_error, weights

pytestmark = pytest.mark.slow

COSTS = {
    "half_sqeuclidean": half_squared,
    "euclidean": torch.cdist,
    "cityblock": lambda x, y: torch.cdist(x, y, p=1),
    "cosine": lambda x, y: 1 - torch.cosine_similarity(x[:, None], y[None], dim=2),
}


@pytest.fixture(autouse=True, params=[DENSE_POINTS, 0], ids=["dense if small", "candidate lists"])
def method(request, monkeypatch):
    monkeypatch.setattr("fdiv_ot.frontend.permutation.DENSE_POINTS", request.param)


def assert_optimal(columns, cost):
    assert columns.dtype == torch.int64 and sorted(columns.tolist()) == list(range(len(cost)))
    best = cost[linear_sum_assignment(cost.numpy())].sum().item()
    assert cost[torch.arange(len(cost)), columns].sum().item() == pytest.approx(best, rel=1e-11, abs=1e-12)


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("n, d", [(1, 2), (17, 1), (300, 3), (150, 20)])
def test_the_permutation_is_optimal(cost, n, d):
    x, y = clouds(n, n, d)
    assert_optimal(solve(x, y, cost=cost, backend="torch").permutation(), COSTS[cost](x, y))


@pytest.mark.parametrize("divergence", ["chi2", "kl", "hellinger"])
def test_poor_potentials_give_the_same_permutation(divergence):
    x, y = clouds(300, 300)
    solution = solve(x, y.square(), divergence=divergence, epsilon=100.0, backend="torch")
    assert_optimal(solution.permutation(), half_squared(x, y.square()))


def test_costs_too_many_to_store_are_computed_as_needed(monkeypatch):
    monkeypatch.setattr(host_cost, "STORED_PAIRS", 0)
    x, y = clouds(120, 120, 20)
    assert_optimal(solve(x, y, backend="torch").permutation(), half_squared(x, y))


@pytest.mark.parametrize("d, levels", [(3, 4), (2, 1), (8, 2)])
def test_the_permutation_is_optimal_with_duplicate_points(d, levels):
    x, y = torch.randint(levels, (2, 500, d)).double()
    x[::2] = x[0].clone()
    cost = half_squared(x, y)
    assert_optimal(solve(x, y, backend="torch").permutation(), cost)
    assert_optimal(solve_cost(cost, backend="torch").permutation(), cost)


@pytest.mark.parametrize("n", [5, 200])
@pytest.mark.parametrize("forbidden", [0.0, 0.8])
def test_matrices_with_ties_and_forbidden_pairs(n, forbidden):
    cost = torch.randint(-2, 3, (n, n)).double()
    cost[(torch.rand(n, n) < forbidden) & ~torch.eye(n, dtype=torch.bool)] = math.inf
    solution = solve_cost(cost, backend="torch", tol=0.02)
    before = cost.clone(), solution.plan.to_dense()
    assert_optimal(solution.permutation(), cost)
    assert cost.equal(before[0]) and torch.allclose(solution.apply(torch.eye(n).double()), before[1])


def test_ties_that_hold_only_up_to_rounding():
    x, y = clouds(800, 800)
    assert_optimal(solve(x, y, cost="cityblock", backend="torch", epsilon=0.1).permutation(), torch.cdist(x, y, p=1))


def test_masks_batches_and_non_finite_items():
    x, y = clouds(60, 70, batch=(3, 1))
    counts = torch.tensor([60, 33, 20])[:, None, None]
    x_mask, y_mask = torch.randperm(60) < counts, torch.randperm(70) < counts
    x[2] = math.nan
    solution = solve(x.requires_grad_(), y, x_mask=x_mask, y_mask=y_mask, check_finite=False, backend="torch")
    with torch.device("meta"):
        found, rounded = solution.permutation(), solution.rounded()
    assert found.shape == (3, 1, 60) and (found[~x_mask] == -1).all() and (found[2] == -1).all()
    for item in (0, 0), (1, 0):
        cost = half_squared(x[item][x_mask[item]], y[item][y_mask[item]]).detach()
        columns = found[item][x_mask[item]]
        assert y_mask[item][columns].all()
        assert_optimal(y_mask[item].cumsum(0)[columns] - 1, cost)
    assert marginal_error(rounded.to_dense()[:2], x_mask[:2], y_mask[:2]) < 1e-14


@pytest.mark.parametrize(
    "options, message",
    [
        ({"y_mask": torch.arange(6) < torch.tensor([[6], [5]])}, "numbers differ in item 1. Subsample"),
        ({"a": torch.arange(1.0, 7)}, "weights a differ"),
        ({"b": (torch.arange(6) > 0).double()}, "weights b differ"),
        ({"unbalanced": 1.0}, "unbalanced"),
    ],
)
def test_what_permutation_refuses(options, message):
    solution = solve(*clouds(6, 6), backend="torch", **options)
    with pytest.raises(ValueError, match=message):
        solution.permutation()


def test_a_matrix_that_is_feasible_only_within_tol_is_refused(monkeypatch):
    """The solve refuses it. So do the methods, for a solve that has stopped before it could prove that."""
    cost = torch.rand(100, 100, dtype=torch.float64)
    cost[:50, 49:] = math.inf
    with pytest.raises(ValueError, match="infeasible"):
        solve_cost(cost, tol=0.2, epsilon=1.0)
    monkeypatch.setattr("fdiv_ot.frontend.prepared.infeasible", lambda *_: torch.tensor([False]))
    with pytest.warns(ConvergenceWarning):
        solution = solve_cost(cost, backend="torch", tol=0.2, epsilon=1.0, max_iter=5)
    for call in solution.permutation, solution.rounded:
        with pytest.raises(ValueError, match="forbidden pair"):
            call()


def test_rounding_adds_little_to_the_cost():
    x, y = torch.rand(2, 1500, 2, dtype=torch.float64)
    solution, cost = solve(x, y), half_squared(x, y)
    rounded = solution.rounded()
    assert marginal_error(rounded) < 1e-13 and rounded._nnz() < solution.plan._nnz() + 3000
    exact = ot.emd2([], [], cost.numpy(), numItermax=10**7)
    assert exact <= (rounded.to_dense() * cost).sum() <= 1.01 * max(solution.cost, exact)


@pytest.mark.parametrize("band", [2, 5, 20])
def test_rounding_goes_round_forbidden_pairs(band):
    a, b, places = 1 + weights(2, 80), 1 + weights(2, 80), torch.arange(80)
    cost = torch.randint(3, (2, 80, 80)).double().where((places[:, None] - places).abs() <= band, math.inf)
    solution = solve_cost(cost, a, b, backend="torch", tol=0.005, epsilon=0.01)
    rounded = solution.rounded()
    assert marginal_error(rounded, a, b) < 1e-13 < marginal_error(solution.plan, a, b)
    assert cost[tuple(rounded.indices())].isfinite().all()
    assert rounded._nnz() < solution.plan._nnz() + 2 * 160
    assert (rounded - solution.plan).to_dense().abs().sum((1, 2)).max() < 0.3


def test_importing_the_package_leaves_numba_out():
    subprocess.run([sys.executable, "-c", "import sys, fdiv_ot; assert 'numba' not in sys.modules"], check=True)
