"""One odd part of an input must not spoil the rest, nor go unnoticed."""

import math
from dataclasses import dataclass

import pytest
import torch
from torch.testing import assert_close

from fdiv_ot import ConvergenceWarning, Divergence, FDivMatching, FDivSinkhornLoss, solve, solve_cost
from tests.support import clouds, every_backend

pytestmark = pytest.mark.slow


def test_a_non_finite_target_gives_its_source_a_nan_gradient():
    x, y = clouds(5, 4, batch=(2,))
    y[1, 0, 0] = math.inf
    FDivSinkhornLoss(check_finite=False)(x.requires_grad_(), y).backward()
    assert x.grad[0].isfinite().all() and x.grad[1].isnan().all()


@every_backend
@pytest.mark.parametrize("divergence", ["chi2", "kl"])
def test_an_exact_side_is_met_beside_a_much_heavier_one(backend, divergence):
    options = {"unbalanced": (0.1, math.inf), "divergence": divergence, "backend": backend}
    plan = solve(*clouds(30, 30), torch.full((30,), 1000.0), **options).plan.to_dense()
    assert (plan.sum(0) - 1 / 30).abs().sum() <= 1e-3


@every_backend
def test_sinkhorn_beside_a_forbidden_column_without_weight(backend):
    cost, b = torch.rand(6, 7), torch.ones(7)
    cost[:, 0], b[0] = math.inf, 0
    found = solve_cost(cost, None, b, epsilon=0.05, method="sinkhorn", backend=backend)
    assert_close(found.objective, solve_cost(cost[:, 1:], epsilon=0.05, backend=backend).objective)


@every_backend
def test_an_outlier_without_weight_in_high_dimension(backend):
    (x, y), b = clouds(20, 21, 8), (torch.arange(21) > 0).double()
    y[0] = 1e9
    assert_close(
        solve(x, y, None, b, backend=backend).objective, solve(x, y[1:], backend=backend).objective, rtol=1e-4, atol=0
    )


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")  # from inside torch.func.jvp
def test_implicit_derivatives_under_nested_transforms():
    (x, y), loss = clouds(5, 4), FDivSinkhornLoss(epsilon=0.05, gradient="implicit", backend="torch")
    nested = torch.func.grad(lambda x: torch.func.grad(lambda weight: weight * loss(x, y))(x.new_ones(())))
    assert_close(nested(x), torch.func.grad(loss)(x, y))
    with pytest.raises(NotImplementedError):
        torch.func.jvp(FDivMatching(backend="torch"), (x,), (x,))


def test_a_plan_first_read_under_inference_mode_keeps_its_gradient():
    x, y = clouds(5, 4)
    solution = solve(x.requires_grad_(), y, epsilon=0.05, gradient="implicit")
    with torch.inference_mode():
        plan = solution.plan
    assert torch.autograd.grad(plan.values().square().sum(), x)[0].any()


def test_a_bare_dataclass_divergence():
    @dataclass
    class Square(Divergence):
        def generator(self, p):
            return (p - 1) ** 2

        def exponent(self, p):
            return 2 * p - 2

        def density(self, t):
            return 1 + t / 2

        def slope(self, t, p):
            return 0.5 + 0 * p

    x, y = clouds(12, 9)
    assert_close(solve(x, y, divergence=Square(), tol=1e-9).cost, solve(x, y, tol=1e-9).cost)


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(ConvergenceWarning) as caught:
        FDivSinkhornLoss(max_iter=1)(*clouds(20, 20))
    assert caught[0].filename == __file__


def test_a_named_cost_can_replace_a_module():
    (x, y), loss = clouds(5, 4), FDivSinkhornLoss(cost=torch.nn.Identity(), backend="torch")
    loss.cost = "cityblock"
    assert loss(x, y) == solve(x, y, cost="cityblock", backend="torch").cost
