import dataclasses

import pytest
import torch
from torch.testing import assert_close

from fdiv_ot import solve, solve_cost
from fdiv_ot.divergences import BUILT_IN
from tests.support import clouds, every_backend, every_solver, half_squared, marginal_error, weights


@every_solver
def test_the_members_describe_one_plan(options):
    (x, y), a, b = clouds(45, 37, batch=(2, 1)), weights(3, 45), weights(37)
    solution, phi = solve(x, y, a, b, epsilon=0.01, **options), BUILT_IN[options["divergence"]]
    plan, cost, product = solution.plan.to_dense(), half_squared(x, y), a[..., None] * b
    assert solution.plan.is_coalesced() and solution.plan.values().all() and not solution.plan.requires_grad
    assert plan.shape == (2, 3, 45, 37) and solution.converged.shape == (2, 3) and solution.converged.all()
    t = (solution.f[..., None] + solution.g[..., None, :] - cost) / 0.01 - phi.origin
    assert (product * phi.density(t).clamp_min(0) - plan).abs().sum((2, 3)).max() < 2e-5
    assert_close((a * solution.f).sum(-1), solution.g @ b)
    assert_close(solution.cost, (cost * plan).sum((2, 3)), rtol=1e-7, atol=0)
    primal = (cost * plan + 0.01 * product * phi.generator(plan / product)).sum((2, 3))
    assert_close(solution.duality_gap, (primal - solution.objective).abs(), rtol=0, atol=1e-7)

    v, u = torch.randn(2, 3, 37, 4, dtype=torch.float64), torch.randn(45, dtype=torch.float64)
    assert_close(solution.apply(v), plan @ v, rtol=0, atol=1e-8)
    assert_close(solution.apply(u, transpose=True), u @ plan, rtol=0, atol=1e-8)
    assert_close(solution.barycentric_map(), plan @ y / a[..., None], rtol=0, atol=1e-4)


@every_backend
def test_new_points_follow_a_translation(backend):
    x, shift = torch.rand(900, 2), torch.tensor([2.0, -1.0])
    solution, new = solve(x, x + shift, backend=backend), 0.2 + 0.6 * torch.rand(50, 2)
    assert (solution.barycentric_map(new) - new - shift).norm(dim=1).max() < 0.05


def test_matches_recover_a_permutation():
    x, order = torch.rand(2, 60, 3), torch.randperm(60)
    pairs, confidence = solve(x[:, order], x, epsilon=1e-7).matches()
    assert pairs.tolist() == [[item, i, j] for item in range(2) for i, j in enumerate(order.tolist())]
    assert confidence.min() > 0.99


def test_samples_follow_the_plan():
    solution = solve(*clouds(4, 5, batch=(2,)), epsilon=0.02)
    pairs = solution.sample(50_000, torch.Generator().manual_seed(1))
    shares = torch.stack([(item[:, 0] * 5 + item[:, 1]).bincount(minlength=20) for item in pairs]) / 50_000
    plan = solution.plan.to_dense().flatten(1)
    assert (shares - plan).abs().max() < 0.008 and not shares[plan == 0].any()
    assert pairs.equal(solution.sample(50_000, torch.Generator().manual_seed(1)))


@every_solver
def test_rounding_is_exact_and_stays_sparse(options):
    (x, y), a, b = clouds(50, 41, batch=(2,)), weights(2, 50), weights(2, 41)
    solution = solve(x, y, a, b, tol=0.05, **options)
    rounded = solution.rounded()
    assert marginal_error(rounded, a, b) < 1e-14 < marginal_error(solution.plan, a, b)
    assert rounded._nnz() <= solution.plan._nnz() + 2 * (50 + 41)
    assert (rounded.to_dense() - solution.plan.to_dense()).abs().sum((1, 2)).max() <= 0.1


@pytest.mark.slow
def test_what_a_solution_refuses():
    solution = solve_cost(torch.rand(3, 4), unbalanced=1.0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.cost = 0
    for call, message in (
        (solution.rounded, "unbalanced"),
        (solution.barycentric_map, "needs points"),
        (lambda: solution.apply(torch.ones(3)), r"v has shape \(3,\)"),
        (lambda: solution.sample(-1), "k must"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_points_and_their_matrix_start_each_other():
    x, y = torch.rand(150, 2).double(), torch.rand(150, 2).double() + 1
    matrix = torch.cdist(x, y).square() / 2
    assert solve(x, y, epsilon=1e-4, init=solve_cost(matrix, epsilon=1e-4, tol=1e-5)).iterations == 0
    assert solve_cost(matrix, epsilon=1e-4, init=solve(x, y, epsilon=1e-4, tol=1e-5)).iterations == 0
