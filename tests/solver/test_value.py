"""A converged answer has the right value, even with outliers, big-M costs, negligible weights or duplicates."""

import pytest
import torch
from pytest import approx
from torch.testing import assert_close

from fdiv_ot import ConvergenceWarning, solve, solve_cost
from tests.support import clouds, every_backend, every_divergence, exact, half_squared, marginal_error, some_solvers

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("divergence", ["chi2", "kl"])
@pytest.mark.parametrize("swapped", [False, True])
def test_an_outlier_that_weighs_less_than_tol(divergence, swapped):
    n = 10_000 if divergence == "chi2" else 3000
    x = torch.rand(n, 2)
    y = x.index_fill(0, torch.tensor(0), 30).requires_grad_()
    solution = solve(*((y, x) if swapped else (x, y)), divergence=divergence)
    # Its partner is in the corner at (1, 1), and the shifts that this causes cost next to nothing.
    assert solution.cost.item() == approx(29**2 / n, rel=0.02)
    assert_close(torch.autograd.grad(solution.cost, y)[0][0], torch.full((2,), 29 / n), rtol=0.05, atol=0)


def test_an_outlier_that_hardly_counts_in_the_cost():
    x, y = clouds(3000, 3000)
    y, b = y.index_fill(0, torch.tensor(0), 20).requires_grad_(), torch.ones(3000).index_fill(0, torch.tensor(0), 1e-3)
    (gradient,) = torch.autograd.grad(solve(x, y, None, b).cost, y)
    assert_close(gradient[0], torch.full_like(y[0], 19e-3 / 3000), rtol=0.05, atol=0)


def test_one_point_that_must_cross_between_clusters():
    x, y = 0.01 * torch.rand(2, 4000, 2)
    x[2000:] += 10
    y[2001:] += 10
    assert solve(x, y).cost.item() == approx(100 / 4000, rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_cauchy_clouds(seed):
    torch.manual_seed(seed)
    x, y = torch.distributions.Cauchy(0.0, 1.0).sample((2, 1000, 2)).double()
    assert solve(x, y).cost.item() == approx(exact(half_squared(x, y)), rel=0.01)


@some_solvers
@pytest.mark.parametrize("big_m", [1e3, 1e6, 1e13, 1e18, 1e29])
@pytest.mark.parametrize("epsilon", [None, 1e-4])
def test_big_m_costs_for_forbidden_pairs(options, big_m, epsilon):
    if options["divergence"] == "reverse_chi2" and (big_m > 1e3 or epsilon):
        pytest.skip("its tail puts a cost of √(ε · stand-in) on such a pair")
    cost = torch.tensor([[1, 2, big_m], [2, 1, 3], [big_m, 3, 1]], dtype=torch.float64)
    solution = solve_cost(cost, epsilon=epsilon, **options)
    assert solution.cost.item() == approx(1, rel=0.05)
    assert_close(solution.cost, (cost * solution.plan.to_dense()).sum())


@every_backend
@pytest.mark.parametrize("share", [0.3, 0.95])
def test_many_big_m_costs(backend, share):
    cost, barred = torch.rand(150, 150).double(), (torch.rand(150, 150) < share).fill_diagonal_(False)
    found = solve_cost(cost.masked_fill(barred, 1e20), backend=backend).cost.item()
    assert found == approx(exact(cost.masked_fill(barred, 1e3)), rel=0.05)


@every_backend
def test_big_m_costs_that_some_mass_must_take(backend):
    """The mass that must pay a big-M cost is less than `tol`."""
    cost = torch.block_diag(*torch.rand(2, 20, 20).double() + 1)
    cost, b = cost.where(cost > 0, 1e5), torch.ones(40).double().index_fill(0, torch.tensor(0), 1.01)
    assert solve_cost(cost, None, b, backend=backend).cost.item() == approx(exact(cost, None, b), rel=0.02)


@every_divergence
@pytest.mark.parametrize("width", [0.08, 0.02])
def test_weights_that_fall_smoothly_to_nothing(divergence, width):
    grid = torch.cartesian_prod(*[torch.arange(24).double() / 24] * 2)
    a, b = ((grid - centre).square().sum(1).div(-2 * width**2).exp() for centre in (0.3, 0.65))
    assert a.min() < 1e-29
    solution = solve(grid, grid, a, b, divergence=divergence)
    assert marginal_error(solution.plan, a, b) <= 1e-3
    assert solution.cost.item() == approx(exact(half_squared(grid, grid), a, b), rel=0.05)


@every_backend
@pytest.mark.parametrize("d", [2, 9])
@pytest.mark.parametrize("gradient", ["envelope", "implicit"])
def test_duplicates_are_one_weighted_point(backend, d, gradient):
    (x, y), options = clouds(40, 35, d), {"backend": backend, "gradient": gradient, "epsilon": 1e-3, "tol": 1e-9}
    rows, columns = (torch.cat([torch.arange(count), torch.randint(5, (60,))]) for count in (40, 35))
    copies = x[rows].requires_grad_(), y[columns].requires_grad_()
    a, b = rows.bincount().double(), columns.bincount().double()
    whole, merged = solve(*copies, **options), solve(x.requires_grad_(), y.requires_grad_(), a, b, **options)
    assert whole.iterations == merged.iterations
    assert_close(whole.plan.to_dense(), (merged.plan.to_dense() / a[:, None] / b)[rows][:, columns])
    to_x, to_y = torch.autograd.grad(merged.cost, (x, y))
    assert_close(torch.autograd.grad(whole.cost, copies), ((to_x / a[:, None])[rows], (to_y / b[:, None])[columns]))


@every_backend
def test_derivatives_that_tell_duplicates_apart(backend):
    """The reference is a cost matrix, in which duplicates are not merged."""
    x, y = (side.repeat(3, 1).requires_grad_() for side in clouds(13, 12))
    options = {"backend": backend, "gradient": "implicit", "epsilon": 0.05, "tol": 1e-10}
    u, v = torch.randn(39).double(), torch.randn(36).double()
    found, expected = (
        torch.autograd.grad(solution.cost + solution.f @ u + solution.g @ v + u @ solution.apply(v), (x, y))
        for solution in (solve(x, y, **options), solve_cost(half_squared(x, y), **options))
    )
    assert_close(found, expected, rtol=1e-5, atol=1e-7)


def test_an_error_that_could_change_the_value_is_reported():
    x, y = 0.01 * torch.rand(2, 4000, 2)
    x[2000:] += 10
    y[2001:] += 10
    with pytest.warns(ConvergenceWarning, match="could change the cost.*Raise max_iter"):
        solution = solve(x, y, epsilon=1e-3, method="sinkhorn", max_iter=3)
    assert solution.marginal_error <= 1e-3 and not solution.converged
