"""Inputs on which an answer could be wrong without a warning, or an easy problem could fail, on every backend.

The Triton kernels run in the emulator, which is slow, so they get the smaller of two sizes.
"""

import math
import warnings
from contextlib import nullcontext
from importlib.util import find_spec

import pytest
import torch
from pytest import approx
from torch.nn.functional import normalize, pad

from fdiv_ot import ConvergenceWarning, FDivMatching, fdiv_sinkhorn_loss, solve, solve_cost
from tests.stress.cases import RARE_POINTS, RARE_SEEDS, run
from tests.stress.families import debiased
from tests.stress.references import exact_cost, normalised, sinkhorn
from tests.support import every_backend, every_divergence, half_squared, marginal_error

pytestmark = pytest.mark.slow


@pytest.fixture(params=["numba", "torch", "triton"])
def backend(request):
    if request.param == "triton":
        if not find_spec("triton"):
            pytest.skip("triton is not installed")
        from tests.tools.emulator import emulating
    with emulating(chunk=128) if request.param == "triton" else nullcontext():
        yield request.param


# These cases take hundreds of steps, and so about half a minute each in the emulator.
long_in_the_emulator = pytest.mark.parametrize(
    "backend", ["numba", "torch", pytest.param("triton", marks=pytest.mark.stress)], indirect=True
)


def sized(backend, points):
    """Return a size and a tolerance at which one point weighs less than half of `tol`."""
    points = {"numba": points, "torch": points // 5, "triton": points // 25}[backend]
    return points, max(1e-3, 2.1 / points)


def assert_brackets(solution, exact, rounding=1e-12):
    assert solution.lower_bound <= exact * (1 + rounding) and exact <= solution.upper_bound * (1 + rounding)
    assert solution.cost.item() == approx(exact, rel=0.05, abs=0)


def bottleneck(n, price):
    """Two rows have one cheap column between them."""
    costs = 1 + torch.rand(n, n, dtype=torch.float64)
    costs[:2, 1:] = price
    return costs


def test_one_point_that_must_take_a_dear_pair(backend):
    n, tol = sized(backend, 2100)
    costs = bottleneck(n, 500)
    assert_brackets(solve_cost(costs, tol=tol, backend=backend), exact_cost(costs))


def test_one_point_that_has_no_pair_left(backend):
    n, tol = sized(backend, 2100)
    # The emulator would take many minutes over the 200 steps after which a descent gives up by itself.
    options = {"tol": tol, "backend": backend} | ({"max_iter": 15} if backend == "triton" else {})
    with pytest.raises(ValueError, match="infeasible"):
        solve_cost(bottleneck(n, math.inf), **options)
    with pytest.raises(ValueError, match="infeasible"):
        FDivMatching(**options)(-bottleneck(n, math.inf))


@pytest.mark.parametrize("seed", range(2))
def test_top_k_costs(backend, seed):
    torch.manual_seed(seed)
    n, tol = sized(backend, 2500)
    x, y = normalize(torch.randn(2, n, 64), dim=2)
    costs = (1 - x @ y.T).double()
    costs = costs.where(costs <= costs.kthvalue(8 if backend == "numba" else 5, 1, True).values, 200)
    assert_brackets(solve_cost(costs, tol=tol, backend=backend), exact_cost(costs))


@pytest.mark.parametrize("weight", [1e-4, 1e-8])
def test_a_light_point_that_has_all_the_cost(backend, weight):
    x, y = torch.rand(2, 60, 2, dtype=torch.float64)
    y[0], b = weight**-0.5, torch.ones(60).double().index_fill(0, torch.tensor(0), weight)
    assert_brackets(solve(x, y, None, b, backend=backend), exact_cost(half_squared(x, y), None, b))


@long_in_the_emulator
@pytest.mark.parametrize("weight", [1e-12, 1e-16, 1e-24])
def test_a_point_too_light_for_float64_is_not_overlooked(backend, weight):
    """As a column it may end with a warning, whose remedy is to make it a row."""
    x, y = torch.rand(2, 30, 2, dtype=torch.float64)
    far, b = y.new_full((1, 2), weight**-0.5), pad(normalised(None, 30), (0, 1), value=weight)
    exact, y = exact_cost(half_squared(x, y)) + weight * half_squared(x, far).min().item(), torch.cat([y, far])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = solve(x, y, None, b, backend=backend)
    assert solution.lower_bound <= exact * (1 + 1e-9) and exact <= solution.upper_bound * (1 + 1e-9)
    if not solution.converged:
        assert "swap x and y" in str(caught[0].message)
        solution = solve(y, x, b, None, backend=backend)
    assert solution.cost.item() == approx(exact, rel=0.05)


def crowded():
    """Two classes match exactly, but for one more, very light row of the first. It crowds others onto big-M pairs."""
    rows, columns = torch.arange(41) > 20, torch.arange(40) >= 20
    costs = torch.rand(41, 40, dtype=torch.float64).masked_fill(rows[:, None] != columns, 1e9)
    return costs, pad(normalised(None, 40), (1, 0), value=1e-8)


@every_backend
def test_a_light_point_within_a_tight_class_is_not_overlooked(backend):
    costs, a = crowded()
    with pytest.warns(ConvergenceWarning, match="could change the cost"):
        solution = solve_cost(costs, a, backend=backend)
    assert solution.upper_bound.item() == approx(exact_cost(costs, a, None, 1e9), rel=0.02)


@pytest.mark.xfail(strict=True, raises=ConvergenceWarning, reason="An error of 1e-8 moves g too slowly to reach big-M.")
def test_a_light_point_within_a_tight_class_converges():
    costs, a = crowded()
    assert_brackets(solve_cost(costs, a), exact_cost(costs, a, None, 1e9), rounding=1e-6)


@pytest.mark.parametrize("price", [1e9, 1e20])
@every_backend
def test_a_big_m_pair_that_must_be_taken(backend, price):
    """The first descent stalls for hundreds of steps, which would take the Triton emulator many minutes."""
    costs = bottleneck(40, price)
    assert_brackets(solve_cost(costs, backend=backend), exact_cost(costs, big=price))


@every_backend
def test_a_hard_item_leaves_the_others_as_they_are(backend):
    n = 30
    costs = torch.stack([bottleneck(n, 1e12), bottleneck(n, 2), torch.rand(n, n).double().fill_diagonal_(1e-14)])
    together = solve_cost(costs, backend=backend)
    for item, each in enumerate(costs):
        alone = solve_cost(each, backend=backend)
        assert together.cost[item].item() == approx(exact_cost(each, big=1e12), rel=0.05, abs=0)
        assert together.epsilon[item].item() == approx(alone.epsilon.item(), rel=1e-6, abs=0)


@pytest.mark.parametrize("far", [1e6, 1e9])
def test_a_cost_that_is_tiny_against_the_spread(backend, far):
    x, y = torch.tensor([[0, 1, far], [0.1, 1.1, far]], dtype=torch.float64)[..., None]
    solution = solve(x.requires_grad_(), y, backend=backend)
    assert_brackets(solution, 0.01 / 3)
    assert torch.autograd.grad(solution.cost, x)[0][:, 0].tolist() == approx([-0.1 / 3, -0.1 / 3, 0], abs=1e-3)


def test_a_tiny_cost_under_the_papers_loop():
    x, y = torch.tensor([[0, 1, 1e6], [0.1, 1.1, 1e6]], dtype=torch.float64)[..., None]
    assert_brackets(solve(x, y, method="sinkhorn", backend="torch"), 0.01 / 3)


def test_near_copies_in_many_dimensions(backend):
    """A matrix product rounds the outlier's cost by more than the whole answer."""
    y = torch.rand(40, 16, dtype=torch.float64).index_fill(0, torch.tensor(0), 1e3)
    x = y + 1e-6 * torch.randn_like(y)
    assert_brackets(solve(x, y, backend=backend), (x - y).square().sum(1).mean().item() / 2, rounding=1e-9)


@pytest.mark.parametrize("noise", [1e-2, 1e-3])
def test_a_debiased_loss_between_near_copies(backend, noise):
    y = torch.randn(200 if backend != "triton" else 40, 3, dtype=torch.float64)
    x, a = (y + noise * torch.randn_like(y)).requires_grad_(), normalised(None, len(y))
    expected = 0
    for one, other, factor in ((x, y, 1), (x, x, -0.5), (y, y, -0.5)):
        costs = half_squared(one, other)
        plan, objective = sinkhorn(costs.detach(), a, a, 0.5)
        expected += factor * (objective + (plan * (costs - costs.detach())).sum())
    loss = fdiv_sinkhorn_loss(x, y, divergence="kl", epsilon=0.5, debias=True, value="objective", backend=backend)
    (ours,), (theirs,) = torch.autograd.grad(loss, x), torch.autograd.grad(expected, x)
    assert loss.item() == approx(expected.item(), rel=0.1) and (ours - theirs).norm() <= 0.1 * theirs.norm()


def test_a_debiased_batch_in_chunks(monkeypatch, general_way):
    """Between a cloud and its shift by t, the loss is |t|² / 2."""
    monkeypatch.setattr("fdiv_ot.frontend.chunks.CHUNK_POINTS", 150)
    y, shift = torch.randn(3, 50, 2, dtype=torch.float64), torch.tensor([1e-3, 1, 1e-2]).double()[:, None, None]
    x = (y + shift).requires_grad_()
    losses = fdiv_sinkhorn_loss(x, y, divergence="kl", epsilon=0.5, debias=True, reduction="none")
    assert losses.tolist() == approx(shift.flatten().square().tolist(), rel=0.1, abs=0)
    assert (torch.autograd.grad(losses.sum(), x)[0] * 50 / shift - 1).square().mean((1, 2)).sqrt().max() < 0.1


def test_rounding_avoids_big_m_costs(backend):
    n, _ = sized(backend, 1000)
    costs = torch.rand(n, n, dtype=torch.float64)
    costs[(torch.rand(n, n) < (0.95 if n > 100 else 0.8)).fill_diagonal_(False)] = 1e9
    plan = solve_cost(costs, backend=backend).rounded()
    assert marginal_error(plan) < 1e-11 and (plan.to_dense() * costs).sum().item() == approx(
        exact_cost(costs), rel=0.08
    )


def test_the_potential_of_a_point_without_mass(backend):
    """Its mass is exp(-g / ρ) by its penalty, and exp((g - 4) / ε) by its pair."""
    costs, one, two = torch.tensor([[0.0, 4.0]]).double(), torch.ones(1).double(), torch.ones(2).double()
    options = {"divergence": "kl", "epsilon": 0.01, "unbalanced": 0.01, "tol": 1e-9, "backend": backend}
    assert solve_cost(costs, one, two, **options).g[1].item() == approx(2, abs=1e-6)
    assert solve_cost(costs.T, two, one, **options).f[1].item() == approx(2, abs=1e-6)


@pytest.mark.parametrize("noise", [1e-2, 1e-3, 1e-4])
def test_a_heavy_tail_between_near_copies(backend, noise):
    y = torch.randn(40, 2, dtype=torch.float64)
    x = y + noise * torch.randn_like(y)
    assert_brackets(solve(x, y, divergence="reverse_chi2", backend=backend), exact_cost(half_squared(x, y)))


@pytest.mark.stress
@pytest.mark.parametrize("seed", [103267, 103172])
def test_near_copies_beside_outliers_under_heavy_tails(seed):
    """One fails at first, and restarts below the absolute tolerance. The other is debiased, and needs a tiny `tol`."""
    outcome, label = run(seed)
    assert outcome == "passed", label


def test_a_penalty_far_below_the_costs_is_reported(backend):
    x, y = 10 * torch.randn(2, 50, 3, dtype=torch.float64)
    with pytest.warns(UserWarning, match=r"Pass unbalanced=(\S+) to keep") as caught:
        dead = solve(x, y + 30, unbalanced=0.01, backend=backend)
    rho = float(str(caught[0].message).split("unbalanced=")[1].split()[0])
    assert (
        dead.converged and dead.plan.sum() < 1e-6 < 0.5 < solve(x, y + 30, unbalanced=rho, backend=backend).plan.sum()
    )


@pytest.mark.parametrize(
    ("kind", "epsilon", "rho"),
    [("gaussians", 0.1, (0.003, 0.003)), ("gaussians", 1e-4, (2.5e-3, 2.5e-3)), ("outlier", 0.01, (0.3, math.inf))],
)
def test_soft_marginals_under_kl(backend, kind, epsilon, rho):
    x, y = torch.randn(2, 300 if backend != "triton" else 60, 3, dtype=torch.float64)
    if kind == "outlier":
        x = torch.rand_like(x).index_fill(0, torch.tensor(0), 20)
        y = x + 0.003 * y
    solution = solve(x, y, divergence="kl", epsilon=epsilon, unbalanced=rho, backend=backend)
    a = normalised(None, len(x))
    plan, objective = sinkhorn(half_squared(x, y), a, a, epsilon, rho, tol=1e-6)
    assert solution.objective.item() == approx(objective.item(), rel=1e-3)
    assert solution.cost.item() == approx((plan * half_squared(x, y)).sum().item(), rel=0.02)


@long_in_the_emulator
@pytest.mark.parametrize("distance", [4.0, 4.5])
def test_a_plan_that_is_lighter_than_the_truncated_tail(backend, distance):
    x, y = 0.1 * torch.rand(2, 30, 1, dtype=torch.float64)
    a, costs = normalised(None, 30), half_squared(x, y + distance)
    plan, _ = sinkhorn(costs, a, a, 0.3, (0.25, 0.25))
    solution = solve(x, y + distance, divergence="kl", epsilon=0.3, unbalanced=0.25, backend=backend)
    assert 1e-6 < plan.sum() < 1e-4 and solution.cost.item() == approx((plan * costs).sum().item(), rel=0.02)


def test_a_soft_outlier_at_the_default_epsilon(backend):
    x = torch.rand(300 if backend != "triton" else 60, 3, dtype=torch.float64).index_fill(0, torch.tensor(0), 20)
    y = x + 0.003 * torch.randn_like(x)
    solution = solve(x, y, divergence="kl", unbalanced=(0.3, math.inf), backend=backend)
    assert solution.cost.item() == approx((x - y).square().sum(1).mean().item() / 2, rel=0.05)


@pytest.mark.parametrize("kind", ["labels", "clamped"])
def test_costs_with_many_ties(backend, kind):
    torch.manual_seed(2)
    n, m = (600, 400) if backend != "triton" else (90, 60)
    costs = (torch.randint(3, (n, 1)) != torch.randint(3, (m,))).double()
    distances = torch.cdist(torch.rand(n, 2), torch.rand(m, 2)).double()
    costs = costs if kind == "labels" else distances.clamp_max(0.03)
    solution, smooth = (solve_cost(each, backend=backend) for each in (costs, distances))
    assert_brackets(solution, exact_cost(costs))
    assert solution.stats["passes"] <= 10 * smooth.stats["passes"]


@long_in_the_emulator
def test_a_cauchy_sample_against_a_near_copy(backend):
    x = torch.distributions.Cauchy(0.0, 1.0).sample((947 if backend == "numba" else 120, 1)).double()
    y = x + 0.008 * torch.randn_like(x)
    exact = (x.sort(0).values - y.sort(0).values).square().mean().item() / 2
    assert_brackets(solve(x, y, divergence="kl", backend=backend), exact)


@every_divergence
def test_equal_clouds_cost_nothing(divergence):
    x = torch.randn(80, 2, dtype=torch.float64)
    solution = solve(x, x.flip(0), divergence=divergence)
    assert solution.lower_bound == 0 <= solution.cost <= 1e-6


@pytest.mark.parametrize(
    "seed", [*(pytest.param(seed, marks=pytest.mark.stress) for seed in RARE_SEEDS), *range(200, 260)]
)
def test_a_part_of_the_stress_test(request, seed):
    outcome, label = run(seed, RARE_POINTS)
    assert outcome != "wrong", label
    if outcome == "unchecked":
        pytest.skip("Sinkhorn's iteration, which is the reference, has not converged.")
    if seed == 483:
        reason = "Under reverse_chi2, a cost this near zero needs a lower ε than float64 resolves, so it warns."
        request.applymarker(pytest.mark.xfail(strict=True, reason=reason))
    assert outcome == "passed", label


@every_backend
@pytest.mark.parametrize("exponent", [12.0, 20.0])
def test_a_cost_that_lies_wholly_in_the_tail_of_kl(backend, exponent):
    """Between two copies of two points, the share 1 / (1 + e^exponent) of the mass crosses over."""
    x, cost = torch.tensor([[0.0], [2.0]], dtype=torch.float64), 2.0
    options = {"divergence": "kl", "epsilon": cost / exponent, "backend": backend}
    expected = pytest.approx(cost / (1 + math.exp(exponent)), rel=0.01)
    assert solve(x, x, **options).cost.item() == expected
    assert fdiv_sinkhorn_loss(x, x, **options).item() == expected
    shifted = fdiv_sinkhorn_loss(x, x + 1e-3, debias=True, **options)  # A shift leaves the plan, so the tails cancel.
    assert shifted.item() == pytest.approx(1e-3**2 / 2, rel=0.05)


@pytest.mark.stress
@pytest.mark.parametrize(
    "seed",
    [
        *(517, 1173, 3045, 3991, 4285),  # The self terms cost far less than ε.
        *(666, 5930),  # The first solve leaves large offsets in the potentials of outliers.
    ],
)
def test_a_debiased_loss_between_few_near_copies(seed):
    outcome, label = run(seed, 100, [(debiased, 1, 100)])
    assert outcome == "passed", label


@pytest.mark.parametrize("seed", range(3))
def test_a_debiased_loss_between_shuffled_near_copies_with_outliers(seed):
    """Between a cloud and its shift by t, the loss is |t|² / 2."""
    torch.manual_seed(seed)
    y = torch.randn(100, 2, dtype=torch.float64)
    y[:2] *= 1e4
    loss = fdiv_sinkhorn_loss(y[torch.randperm(100)] + 1e-3, y, divergence="reverse_kl", epsilon=0.5, debias=True)
    assert loss.item() == approx(1e-6, rel=0.05)


def test_a_debiased_loss_warns_if_its_terms_cannot_be_refined(monkeypatch):
    """Rounding stops a refinement only on rare inputs, which differ between processors. So here every one stops."""
    monkeypatch.setattr("fdiv_ot.frontend.chunks.refined", lambda earlier, *_: earlier)
    y = torch.randn(100, 2, dtype=torch.float64)
    with pytest.warns(ConvergenceWarning, match="too coarse for their difference"):
        fdiv_sinkhorn_loss(y + 1e-4, y, divergence="hellinger", epsilon=0.5, debias=True)
