"""Clouds and weights that break solvers."""

import pytest
import torch
from pytest import approx
from torch.testing import assert_close

from fdiv_ot import fdiv_sinkhorn_loss, solve, solve_cost
from tests.support import clouds, every_backend, every_solver, half_squared, marginal_error, some_solvers

pytestmark = pytest.mark.slow


def solved(x, y, a=None, b=None, **options):
    """A checked solution, and its gradient in x."""
    x, y = x.detach().requires_grad_(), y.detach().requires_grad_()
    solution = solve(x, y, a, b, **options)
    gradients = torch.autograd.grad(solution.cost.sum(), (x, y))
    assert solution.converged.all() and marginal_error(solution.plan, a, b) <= 1e-3
    assert all(tensor.isfinite().all() for tensor in (*gradients, solution.f, solution.g, solution.objective))
    return solution, gradients[0]


@every_solver
def test_points_and_collapsed_clouds(options):
    point, (_, y) = torch.tensor([[0.3, 0.7]], dtype=torch.float64), clouds(1, 40)
    solution, gradient = solved(point, point, **options)
    assert solution.cost == 0 and not gradient.any()
    assert solved(point.expand(50, 2), point.expand(60, 2), **options)[0].cost == 0
    solution, gradient = solved(point.expand(250, 2), y, **options)
    assert solution.cost.item() == approx(half_squared(point, y).mean().item(), rel=1e-3)
    assert_close(gradient.sum(0), point[0] - y.mean(0), rtol=0, atol=1e-3)


@some_solvers
@pytest.mark.parametrize("constant", [0.0, 3.0, -1e9])
def test_a_constant_cost(options, constant):
    cost = torch.full((5, 7), constant, requires_grad=True)
    value = solve_cost(cost, **options).cost
    assert value.item() == approx(constant)
    assert_close(torch.autograd.grad(value, cost)[0], torch.full((5, 7), 1 / 35))


@every_solver
@pytest.mark.parametrize("n, m, d", [(1, 13, 2), (13, 1, 3), (37, 211, 1), (211, 2, 2)])
def test_odd_sizes_and_strides(options, n, m, d):
    x, y = torch.rand(d, 2 * n).T[::2], torch.rand(m, 1).expand(m, d)
    assert solved(x, y, **options)[0].cost == solve(x.contiguous(), y.contiguous(), **options).cost


@every_solver
def test_one_hot_weights(options):
    (x, y), (a, b) = clouds(40, 40, dtype=torch.float32), torch.eye(40)[[3, 17]]
    solution, _ = solved(x, y, a, b, **options)
    assert solution.cost.item() == approx(half_squared(x, y)[3, 17].item())
    assert solution.plan.indices().tolist() == [[3], [17]]


@every_solver
@pytest.mark.parametrize("kind", ["twelve orders", "zeros", "counts"])
def test_extreme_weights(options, kind):
    a, b = {
        "twelve orders": 10 ** (-12 * torch.rand(2, 60)),
        "zeros": torch.rand(2, 60) * (torch.rand(2, 60) < 0.5),
        "counts": torch.randint(5, (2, 60)),
    }[kind]
    plan = solved(*clouds(60, 60), a, b, **options)[0].plan.to_dense()
    assert not plan[a == 0].any() and not plan[:, b == 0].any()


@every_solver
def test_dtypes(options):
    (x, y), a = (side.bfloat16().float() for side in clouds(20, 15)), torch.rand(20).double()
    exact = solve(x.double(), y.double(), a, **options).cost
    assert_close(solve(x, y, a, **options).cost, exact, rtol=0, atol=0)
    for dtype in (torch.float16, torch.bfloat16):
        solution, gradient = solved(x.to(dtype), y.to(dtype), a.float(), **options)
        assert gradient.dtype == dtype
        assert_close(solution.cost, exact.float())
    with torch.autocast("cpu"):
        assert_close(solve(x, y, a.float(), **options).cost, exact.float())


@every_solver
def test_shifts_and_scales_in_float32(options):
    x, y = ((side * 256).round() / 16 for side in clouds(40, 50, dtype=torch.float32))  # exact beside 5e5
    plain, gradient = solved(x, y, **options)
    for shift, scale in ((5e5, 1), (0, 1e-6), (0, 1e6)):
        moved, moved_gradient = solved(scale * x + shift, scale * y + shift, **options)
        assert moved.cost.item() == approx(plain.cost.item() * scale**2, rel=1e-3)
        assert_close(moved_gradient / scale, gradient, rtol=0, atol=2e-3)


@every_solver
def test_duplicates_and_ties(options):
    x, y = clouds(30, 25)
    plan = solved(x.repeat(2, 1), y.repeat(2, 1), **options)[0].plan.to_dense()
    assert (plan[:30] - plan[30:]).abs().sum() + (plan[:, :25] - plan[:, 25:]).abs().sum() <= 2e-3
    grid = torch.cartesian_prod(torch.arange(9.0), torch.arange(9.0))
    for other in (grid, grid + 0.5):
        solved(grid, other, **options)


@every_solver
@pytest.mark.parametrize("epsilon", [None, 1e-3])
def test_far_clusters_and_an_outlier(options, epsilon):
    x, y = clouds(60, 50)
    solved(
        x + 30 * (torch.arange(60) < 20)[:, None], y + 30 * (torch.arange(50) < 35)[:, None], epsilon=epsilon, **options
    )
    x[0] = 1000
    solved(x, y, epsilon=epsilon, **options)


@every_backend
@pytest.mark.parametrize("d", [3, 11])
def test_euclidean_gradients_at_coinciding_points(backend, d):
    y = 100 + 10 * torch.randn(8, d, dtype=torch.float64)
    offset = 1e-9 * torch.randn_like(y) * (torch.arange(8) < 4)[:, None]
    _, gradient = solved(y + offset, y, cost="euclidean", epsilon=1e-4, backend=backend)
    assert_close(8 * gradient, torch.nn.functional.normalize((y + offset) - y, eps=1e-30))


@every_backend
def test_cosine_with_zero_vectors(backend):
    x, y = clouds(6, 5, 3)
    x[0] = y[1] = 0
    solution, _ = solved(x, y, cost="cosine", backend=backend)
    cost = 1 - torch.nn.functional.cosine_similarity(x[:, None], y[None], dim=2)
    assert_close(solution.cost, (cost * solution.plan.to_dense()).sum())


@every_backend
def test_debiased_kl_between_nearly_equal_clouds(backend):
    x, options = torch.randn(50, 160), {"divergence": "kl", "value": "objective", "debias": True, "backend": backend}
    for epsilon in (None, 0.0025, 30.0):
        assert fdiv_sinkhorn_loss(x, x.clone(), epsilon=epsilon, **options) == 0
        assert fdiv_sinkhorn_loss(x, x + 1e-3 * torch.randn_like(x), epsilon=epsilon, **options) > 0
