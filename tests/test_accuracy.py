"""The default ε against exact transport, and the bound that proves it."""

import math

import pytest
import torch
from pytest import approx
from sklearn.datasets import load_digits

from fdiv_ot import ConvergenceWarning, FDivSinkhornLoss, data, fdiv_sinkhorn_loss, solve, solve_cost
from tests.random_problems import draw
from tests.support import clouds, every_backend, every_solver, exact, half_squared, some_solvers

pytestmark = pytest.mark.slow

common = pytest.mark.parametrize("divergence", ["chi2", "kl"])


def check(solution, value, accuracy=0.05):
    """The marginals may take up to a fifth of the accuracy from the cost."""
    bound, cost = solution.lower_bound.item(), solution.cost.item()
    assert bound <= value + 1e-13 * abs(value)  # the peer rounds too
    assert value - accuracy / 5 * abs(value) <= cost <= bound + accuracy * abs(bound) + 1e-9 * abs(value)


@pytest.mark.parametrize("seed", range(96))
def test_many_kinds_of_input(seed):
    case, backend = draw(seed, 60 if seed >= 80 else 300, (1, 2, 3)), "torch" if seed >= 80 else "numba"
    solution = solve(case.x, case.y, case.a, case.b, divergence=case.divergence, backend=backend)
    check(solution, exact(half_squared(case.x, case.y), case.a, case.b))


@common
@pytest.mark.parametrize("kind", ["two samples", "a noisy copy", "a far point on both sides"])
def test_close_clouds(divergence, kind):
    x, y = (data.sample_shape("knot", 1500, seed=seed).double() for seed in (0, 1))
    if kind == "a noisy copy":
        y = x + 0.005 * torch.randn_like(x)
    if kind == "a far point on both sides":
        x, y = torch.rand(2, 200, 2).double().index_fill(1, torch.tensor(0), 100)
    check(solve(x, y, divergence=divergence), exact(half_squared(x, y)))


@common
def test_two_digits_of_one_class(divergence):
    images = torch.tensor(load_digits().images[[3, 13]])
    a, b = torch.nn.functional.interpolate(images[:, None], 28, mode="bilinear").flatten(1)
    grid = torch.cartesian_prod(*[torch.arange(28).double()] * 2)
    check(solve(grid, grid, a, b, divergence=divergence), exact(half_squared(grid, grid), a, b))


def test_a_fit_does_not_clump():
    target, x = data.sample_shape("knot", 1000, seed=0), (0.3 * torch.randn(1000, 3)).requires_grad_()
    loss, optimiser = FDivSinkhornLoss(), torch.optim.Adam([x], 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 200)
    for _ in range(200):
        optimiser.zero_grad()
        loss(x, target).backward()
        optimiser.step()
        schedule.step()
    spacing, wanted = (
        torch.cdist(*[side.detach().double()] * 2).topk(2, largest=False).values[:, 1] for side in (x, target)
    )
    near = 0.1 * wanted.median()
    assert (spacing < near).sum() <= (wanted < near).sum()
    assert exact(half_squared(x, target)) < 1e-3 * wanted.square().mean()


def test_the_debiased_objective_of_nearly_equal_clouds():
    x = torch.rand(64, 200, 2)
    y = x + 1e-4 * torch.randn_like(x)
    found = fdiv_sinkhorn_loss(x, y, divergence="kl", value="objective", debias=True, reduction="none")
    torch.testing.assert_close(found, (x - y).square().sum(2).mean(1) / 2, rtol=0.05, atol=0)


@every_solver
def test_equal_clouds_end_promptly(options):
    x = torch.rand(40, 2).double()
    for y in (x, x.flip(0)):
        solution = solve(x, y, **options)
        assert solution.lower_bound == 0 <= solution.cost < (1e-6 if options["divergence"] == "reverse_chi2" else 1e-12)
        assert solution.iterations < 150


@some_solvers
@pytest.mark.parametrize("shift", [-5.0, -0.5, "to zero"])
def test_negative_and_zero_costs(options, shift):
    cost = torch.rand(20, 20).double()
    cost = cost + (-exact(cost) if shift == "to zero" else shift)
    solution = solve_cost(cost, **options)
    assert solution.cost.item() == approx(exact(cost), rel=0.05, abs=1e-6) and solution.iterations < 150


@every_backend
@pytest.mark.parametrize("accuracy", [0.3, 1e-3])
@pytest.mark.parametrize("method", ["auto", "sinkhorn"])
def test_other_accuracies(backend, accuracy, method):
    x, y = torch.rand(2, 30 if method == "auto" else 8, 2).double()
    check(solve(x, y, accuracy=accuracy, backend=backend, method=method), exact(half_squared(x, y)), accuracy)


def test_a_given_epsilon_or_infinite_accuracy_keeps_epsilon_fixed():
    x, y = torch.rand(2, 500, 2).double()
    assert solve(x, y, epsilon=0.1, accuracy=1e-3).epsilon == 0.1
    first = solve(x, y, accuracy=math.inf)
    assert first.cost > 1.05 * exact(half_squared(x, y)) and first.epsilon > solve(x, y).epsilon


def test_the_first_epsilon_is_robust_to_outliers_and_heavy_points():
    (x, y), far = clouds(1000, 1000), torch.tensor([0, 1])
    first, heavy = solve(x, y, accuracy=math.inf).epsilon, torch.ones(1000).index_fill(0, far, 100)
    for solution in (
        solve(x.index_fill(0, far, 1e4), y, accuracy=math.inf),
        solve(x, y, heavy, heavy, accuracy=math.inf),
    ):
        assert 0.5 * first < solution.epsilon < 2 * first


@every_backend
def test_warm_starts_keep_the_accuracy(backend):
    (x, y), loss = clouds(60, 60), FDivSinkhornLoss(warm_start=True, backend=backend)
    for _ in range(25):
        solution = loss.solve(x, y)
        check(solution, exact(half_squared(x, y)))
        x = x.lerp(solution.barycentric_map(), 0.15)


@every_backend
def test_each_item_of_a_masked_batch_has_its_own_accuracy(backend):
    x, mask = torch.rand(3, 60, 2).double(), torch.arange(60) < torch.tensor([[60], [45], [20]])
    y = (x + torch.tensor([1e-3, 0.03, 1.0])[:, None, None] * torch.randn_like(x)).where(mask[..., None], math.nan)
    solution = solve(x, y, x_mask=mask, y_mask=mask, backend=backend)
    for item, real in enumerate(mask):
        value = exact(half_squared(x[item, real], y[item, real]))
        assert solution.lower_bound[item] <= value * (1 + 1e-13) and 0.99 * value <= solution.cost[item] <= 1.05 * value


@every_backend
def test_unbalanced_transport_is_bounded_with_its_penalties(backend):
    (x, y), rho = torch.rand(2, 40, 2).double(), 0.01
    solution = solve(x, y, unbalanced=rho, backend=backend)
    plan = solution.plan.to_dense()
    masses = 40 * torch.cat([plan.sum(0), plan.sum(1)])
    primal = solution.cost + rho * (torch.xlogy(masses, masses) - masses + 1).sum() / 40
    sharp = solve(x, y, unbalanced=rho, epsilon=1e-9, tol=1e-7, backend=backend).objective
    assert solution.lower_bound <= sharp and primal <= 1.05 * solution.lower_bound


@every_backend
@pytest.mark.parametrize(
    ("divergence", "fall", "width", "rho"),
    [("chi2", 0, 1, 0.01), ("chi2", 2, 3, 0.1), ("reverse_kl", 0, 2, 0.003), ("triangular", 0, 2, 0.003)],
)
def test_the_bound_is_close_for_soft_rows_however_light(divergence, fall, width, rho, backend):
    x, y = torch.randn(2, 80, 2).double()
    a, y = (-fall * x.square().sum(1)).softmax(0), width * y
    solution = solve(x, y, a, unbalanced=(rho, math.inf), divergence=divergence, backend=backend)
    masses = solution.plan.to_dense().sum(1)
    primal = solution.cost + rho * (torch.xlogy(masses, masses / a) - masses + a).sum()
    assert solution.converged and 0.999 * solution.lower_bound <= primal <= 1.05 * solution.lower_bound


@every_solver
def test_the_bound_holds_at_any_epsilon_and_before_convergence(options):
    x, y = (side.requires_grad_() for side in clouds(30, 25, dtype=torch.float32))
    with pytest.warns(ConvergenceWarning):
        early = solve(x, y, epsilon=1e-5, max_iter=1, **options)
    for solution in (early, solve(x, y, epsilon=1.0, **options), solve(x, y, epsilon=1e-7, **options)):
        assert 0 <= solution.lower_bound <= exact(half_squared(x.double(), y.double()))
        assert not solution.lower_bound.requires_grad
