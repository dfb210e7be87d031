import math

import pytest
import torch

from fdiv_ot import data, solve, solve_cost
from tests.support import clouds, every_backend, every_divergence, every_solver, marginal_error, some_solvers, weights

pytestmark = pytest.mark.slow


@every_divergence
@pytest.mark.parametrize("pair, epsilon", list(zip(data.PAIRS, (1e-1, 1e-3, 1e-5, 1e-8), strict=True)))
def test_the_papers_range(divergence, pair, epsilon):
    (x, y), (a, b) = data.sample_pair(pair, 300), torch.rand(2, 300)
    solution = solve(x, y, a, b, divergence=divergence, epsilon=epsilon)
    assert marginal_error(solution.plan, a, b) <= solution.marginal_error + 1e-6 <= 1e-3


@pytest.mark.parametrize("divergence", ["kl", "js", "triangular"])
@pytest.mark.parametrize("pair", data.PAIRS)
def test_where_the_plan_is_all_but_a_permutation(divergence, pair):
    assert marginal_error(solve(*data.sample_pair(pair, 2000), divergence=divergence, epsilon=1e-8).plan) <= 1e-3


@every_divergence
def test_the_torch_backend_at_small_epsilon(divergence):
    x, y = data.sample_pair("moons", 210)
    assert marginal_error(solve(x, y[:60], divergence=divergence, epsilon=1e-6, backend="torch").plan) <= 1e-3


@every_solver
@pytest.mark.parametrize("rho", [1e-3, (1.0, math.inf), 100.0])
def test_the_unbalanced_residual_bounds_the_plans_error(options, rho):
    (x, y), a, b = clouds(70, 50), 3 * weights(70), weights(50)
    solution = solve(x, y, a, b, epsilon=1e-4, unbalanced=rho, **options)
    plan, (rho_a, rho_b) = solution.plan.to_dense(), rho if isinstance(rho, tuple) else (rho, rho)
    rows, columns = plan.sum(1) - a * (-solution.f / rho_a).exp(), plan.sum(0) - b * (-solution.g / rho_b).exp()
    unit = 1 if rho_b == math.inf else 3**0.5
    assert (rows.abs().sum() + columns.abs().sum()) / unit <= solution.marginal_error + 1e-7 <= 1e-3


@some_solvers
def test_no_tensor_is_made_on_the_default_device(options):
    x, y = (side.requires_grad_() for side in clouds(210, 40))
    a, mask, cost = weights(210), torch.arange(40) < 35, torch.rand(9, 7, requires_grad=True)

    def run():
        solution = solve(x, y, a, y_mask=mask, gradient="implicit", **options)
        matrix = solve_cost(cost, **options)
        extras = solution.barycentric_map(), solution.apply(y), solution.matches().confidence
        plans = solution.plan.values(), solution.rounded().values(), solution.sample(3, torch.Generator())
        return *torch.autograd.grad(solution.cost + matrix.cost, (x, y, cost)), *extras, *plans

    expected = run()
    with torch.device("meta"):
        found = run()
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@every_backend
def test_init_resumes_a_solution(backend):
    x, y = clouds(250, 230)
    first = solve(x, y, epsilon=1e-4, backend=backend)
    assert solve(x, y, epsilon=1e-4, init=first, backend=backend).iterations == 0
    for moved in ((x + 1e-3 * torch.randn_like(x), y), (x, y + 1e-3 * torch.randn_like(y))):
        again = solve(*moved, epsilon=1e-4, init=first, backend=backend)
        assert marginal_error(again.plan) <= 1e-3
        assert again.iterations <= first.iterations / 2


@every_solver
def test_an_unrelated_init_does_no_harm(options):
    x, y = clouds(40, 30)
    cold = solve(x, y, epsilon=1e-3, **options)
    for other in (clouds(40, 30), clouds(11, 90), (x, y)):
        warm = solve(x, y, epsilon=1e-3, init=solve(*other, epsilon=10.0, **options), **options)
        assert marginal_error(warm.plan) <= 1e-3
        assert warm.objective.item() == pytest.approx(cold.objective.item(), rel=1e-4)
