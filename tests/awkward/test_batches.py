"""Padding, non-finite items, forbidden pairs and autograd's modes."""

import math

import pytest
import torch
from torch.testing import assert_close

from fdiv_ot import fdiv_sinkhorn_loss, solve, solve_cost
from tests.support import clouds, every_backend, every_solver, marginal_error, some_solvers

pytestmark = pytest.mark.slow


@every_solver
def test_padding_full_of_nan(options):
    x, y = clouds(50, 40, batch=(3,))
    x_mask, y_mask = torch.rand(3, 50) < 0.7, torch.arange(40) < torch.tensor([[40], [1], [22]])
    x[~x_mask], y[~y_mask] = math.nan, math.inf
    batch = solve(x.requires_grad_(), y.requires_grad_(), x_mask=x_mask, y_mask=y_mask, tol=1e-9, **options)
    to_x, to_y = torch.autograd.grad(batch.cost.sum(), (x, y))
    assert not to_x[~x_mask].any() and not to_y[~y_mask].any()
    for item in range(3):
        points = x[item, x_mask[item]]
        alone = solve(points, y[item, y_mask[item]], tol=1e-9, **options)
        assert_close(batch.cost[item], alone.cost)
        assert_close(to_x[item, x_mask[item]], torch.autograd.grad(alone.cost, points)[0])


@every_solver
def test_a_hard_item_leaves_the_others_alone(options):
    x, y = clouds(45, 40, batch=(3,))
    easy = solve(x, y, epsilon=1e-3, **options)
    x[1], y[1] = 100 * x[1], 100 * y[1]
    mixed = solve(x, y, epsilon=1e-3, **options)
    assert mixed.iterations[::2].equal(easy.iterations[::2])
    assert_close(mixed.cost[::2], easy.cost[::2], rtol=1e-9, atol=0)


@every_backend
def test_an_item_with_skewed_weights_leaves_the_others_alone(backend):
    (x, y), a, b = clouds(45, 40, batch=(3,)), torch.ones(3, 45).double(), torch.ones(3, 40).double()
    easy = solve(x, y, a, b, backend=backend)
    a[1], b[1, 0] = 10 ** (-6 * torch.rand(45)), 1e-20
    mixed = solve(x, y, a, b, backend=backend)
    assert mixed.iterations[::2].equal(easy.iterations[::2])
    assert_close(mixed.cost[::2], easy.cost[::2], rtol=1e-9, atol=0)


@every_backend
def test_check_finite(backend):
    x, y = clouds(9, 8, batch=(3,))
    clean = solve(x, y, backend=backend).cost
    x[1, 4, 0] = math.inf
    with pytest.raises(ValueError, match="x has NaN or inf in item 1.*check_finite=False"):
        solve(x, y, backend=backend)
    solution = solve(x.requires_grad_(), y, check_finite=False, backend=backend)
    assert solution.cost[1].isnan() and solution.converged.tolist() == [True, False, True]
    assert_close(solution.cost[::2], clean[::2])
    assert torch.autograd.grad(solution.cost.sum(), x)[0].isnan().flatten(1).any(1).tolist() == [False, True, False]


@some_solvers
@pytest.mark.parametrize("big_m", [math.inf, 1e30])
def test_forbidden_pairs(options, big_m):
    cost, forbidden = torch.rand(12, 12), (torch.rand(12, 12) < 0.4).fill_diagonal_(False)
    barred = cost.masked_fill(forbidden, big_m).requires_grad_()
    if options["divergence"] in ("reverse_kl", "reverse_chi2", "jeffreys") and big_m == math.inf:
        with pytest.raises(ValueError, match=f"{options['divergence']}.*infinite"):
            solve_cost(barred, **options)
        return
    solution = solve_cost(barred, epsilon=0.01, **options)
    dear = solve_cost(cost.masked_fill(forbidden, 1e7), epsilon=0.01, **options)
    plan = solution.plan.to_dense()
    assert not plan[forbidden].any() and marginal_error(plan) <= 1e-3
    assert (plan - dear.plan.to_dense()).abs().sum() < 5e-3
    assert_close(solution.cost, (cost * plan).sum())
    assert_close(torch.autograd.grad(solution.cost, barred)[0], plan)


@every_backend
@pytest.mark.parametrize("pattern", [[[0, 0, 0], [1, 1, 1], [1, 1, 1]], [[1, 0, 0], [1, 0, 0], [1, 1, 1]]])
def test_infeasible_patterns(backend, pattern):
    with pytest.raises(ValueError, match="infeasible"):
        solve_cost(torch.rand(3, 3).where(torch.tensor(pattern) > 0, math.inf), backend=backend)


@every_solver
@pytest.mark.parametrize("gradient", ["envelope", "implicit"])
def test_the_gradient_follows_a_factor_per_item(options, gradient):
    (x, y), factors = clouds(9, 8, batch=(3,)), torch.tensor([-1.0, 0.0, 250.0], dtype=torch.float64)
    losses = fdiv_sinkhorn_loss(x.requires_grad_(), y, reduction="none", gradient=gradient, **options)
    (plain,), (scaled,) = (
        torch.autograd.grad(total, x, retain_graph=True) for total in (losses.sum(), losses @ factors)
    )
    assert_close(scaled, factors[:, None, None] * plain)


@every_solver
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_global_state_is_left_as_found(options, mode):
    def state():
        flags = torch.is_grad_enabled(), torch.get_num_threads(), torch.get_float32_matmul_precision()
        return flags, torch.get_rng_state().tolist()

    x, y = clouds(40, 35)
    expected = solve(x.requires_grad_(), y, **options)
    with mode():
        before, solution = state(), solve(x, y, gradient="implicit", **options)
        assert_close(solution.plan.to_dense(), expected.plan.to_dense())
        assert solution.cost.requires_grad == torch.is_grad_enabled()
        assert state() == before
