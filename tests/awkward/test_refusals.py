"""A problem that cannot be solved gets a clear error or warning."""

import math

import pytest
import torch

from fdiv_ot import ConvergenceWarning, FDivSinkhornLoss, fdiv_sinkhorn_loss, solve, solve_cost
from tests.support import clouds, every_solver, marginal_error

pytestmark = pytest.mark.slow

X, Y = torch.rand(4, 2), torch.rand(5, 2)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"x": X[:0]}, r"x is empty.*\(0, 2\).*at least one"),
        ({"x": X[0]}, r"x must have shape \(..., n, d\), got \(2,\)"),
        ({"x": "cloud.ply"}, "x must be a tensor.*this str with torch.as_tensor"),
        ({"x": [[1, 2], [3]]}, "x must be a tensor.*rows of equal length"),
        ({"x": [["1", "2"]]}, "x must hold real numbers"),
        ({"y": Y.to(torch.complex64)}, "y must be dense and real"),
        ({"y": torch.rand(5, 3)}, r"x and y differ.*\(4, 2\) and \(5, 3\)"),
        ({"x": X.expand(2, 4, 2), "y": Y.expand(3, 5, 2)}, r"broadcast: x \(2,\), y \(3,\)"),
        ({"y": Y.to("meta")}, "x on cpu, y on meta.*Move"),
        ({"x_mask": torch.zeros(4, dtype=torch.bool)}, "x_mask is all False.*Mark"),
        ({"y_mask": torch.ones(5)}, "y_mask must be bool"),
        ({"a": torch.tensor([1.0, -1, 1, 1])}, "a has a negative weight"),
        ({"b": torch.zeros(5)}, "b is all zero"),
        ({"b": torch.ones(4)}, r"b has shape \(4,\), but there are 5 points"),
        ({"a": torch.full((4,), math.nan)}, "a has NaN"),
        ({"epsilon": 0}, "epsilon must be positive.*got 0.*None"),
        ({"epsilon": math.nan}, "epsilon must be positive.*got nan"),
        ({"epsilon": torch.tensor(0.1, requires_grad=True)}, "epsilon requires grad.*detach"),
        ({"epsilon": torch.tensor([0.1, 0.2])}, r"epsilon has shape \(2,\).*one for each item"),
        ({"epsilon": torch.tensor(-0.5)}, "epsilon must be positive.*got -0.5"),
        ({"tol": torch.tensor(0.1)}, "tol must be a number.*float"),
        ({"tol": -1}, "tol must be positive"),
        ({"max_iter": 2.5}, "max_iter must be an integer"),
        ({"divergence": "pearson"}, "divergence 'pearson' is unknown.*chi2"),
        ({"cost": "l2"}, "cost cannot be 'l2'.*euclidean"),
        ({"cost": lambda x, y: x}, r"cost\(x, y\) has shape \(4, 2\).*\(4, 5\)"),
        ({"backend": "cuda"}, "backend cannot be 'cuda'.*'torch'"),
        ({"unbalanced": (1, 2, 3)}, "unbalanced has 3 entries"),
        ({"unbalanced": 0}, "unbalanced must be positive"),
        ({"reduction": "max"}, "reduction cannot be 'max'"),
        ({"debias": "yes"}, "debias cannot be 'yes'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fdiv_sinkhorn_loss(**({"x": X, "y": Y} | arguments))


def test_the_module_checks_when_it_is_built():
    with pytest.raises(ValueError, match="method cannot be"):
        FDivSinkhornLoss(method="newton")


def test_an_init_that_does_not_fit():
    with pytest.raises(ValueError, match="init solved 1 items with 5 columns"):
        solve_cost(torch.rand(4, 6), init=solve(X, Y))


@every_solver
@pytest.mark.parametrize(
    "setting, remedy",
    [
        ({"epsilon": 1e-30}, "float64 cannot"),
        ({"epsilon": 1e-300}, "float64 cannot"),
        ({"max_iter": 1}, "Raise max_iter"),
    ],
    ids=str,
)
def test_non_convergence_is_reported(options, setting, remedy):
    x, y = clouds(23, 17)
    with pytest.warns(ConvergenceWarning, match=f"marginal error is.*{remedy}"):
        solution = solve(x.requires_grad_(), y, **setting, **options)
    assert not solution.converged and solution.iterations < 300
    assert 0 < solution.cost < math.inf and torch.autograd.grad(solution.cost, x)[0].isfinite().all()
    assert solution.marginal_error.item() == pytest.approx(marginal_error(solution.plan), abs=1e-4)


def test_more_pairs_than_32_bits_can_count():
    x, y = clouds(70_000, 70_000, dtype=torch.float32)
    plan = solve(x, y).plan
    assert (plan.indices()[0] * 70_000 + plan.indices()[1]).max() > 2**32
    sums = torch.cat([torch.zeros(70_000).index_add(0, line, plan.values()) for line in plan.indices()])
    assert (sums - 1 / 70_000).abs().sum() <= 1e-3


def test_a_plan_too_large_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr("fdiv_ot.backends.entries._memory", lambda device: 10**6)
    solution = solve(*clouds(300, 200), divergence="kl", epsilon=1.0)
    with pytest.raises(MemoryError, match="60,000 entries.*Solution.apply"):
        _ = solution.plan


def test_costs_that_reach_the_limit_are_named():
    x, y = torch.tensor([1.0, 2, 3, 54]).double(), torch.tensor([1.0, 2, 3, 4]).double()
    with pytest.raises(ValueError, match="1e30.*rescale"):
        solve_cost((x[:, None] - y).abs() ** 18)


def test_the_derivatives_of_a_plan_count_the_dimension(monkeypatch):
    monkeypatch.setattr("fdiv_ot.backends.entries._memory", lambda device: 10**8)
    x, y = torch.randn(2, 150, 512)
    options = {"divergence": "kl", "epsilon": 1.0, "cost": "euclidean"}
    assert solve(x, y, **options).plan._nnz() == 150**2
    with pytest.raises(MemoryError, match="22,500 entries.*gradient='envelope'"):
        _ = solve(x.requires_grad_(), y, gradient="implicit", **options).plan
