"""Derivatives against finite differences."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from fdiv_ot import fdiv_sinkhorn_loss, solve, solve_cost
from tests.support import clouds, every_backend, every_solver, half_squared, some_solvers, weights

pytestmark = pytest.mark.slow

TIGHT = {"epsilon": 0.05, "tol": 1e-13}
each_balance = pytest.mark.parametrize("unbalanced", [None, (0.4, float("inf")), 0.7])


def leaves(*tensors):
    return tuple(tensor.requires_grad_() for tensor in tensors)


def check_twice(function, inputs, **keywords):
    # The default tolerances would pass nearly anything of this size.
    keywords |= {"fast_mode": True, "eps": 1e-5, "atol": 1e-7, "rtol": 1e-5, "check_undefined_grad": False}
    assert gradcheck(function, inputs, **keywords)
    assert gradgradcheck(function, inputs, **keywords)


def check_the_objective(**options):
    inputs = leaves(*clouds(5, 4), weights(5), weights(4))
    check_twice(lambda *inputs: fdiv_sinkhorn_loss(*inputs, value="objective", **options, **TIGHT), inputs)


@every_solver
@each_balance
def test_the_objective_in_points_and_weights(options, unbalanced):
    check_the_objective(unbalanced=unbalanced, **options)


@every_backend
@each_balance
@pytest.mark.parametrize("divergence", ["chi2", "kl", "reverse_kl"])  # one of each tail
def test_the_debiased_objective(backend, unbalanced, divergence):
    check_the_objective(divergence=divergence, backend=backend, unbalanced=unbalanced, debias=True)


@every_solver
@each_balance
@pytest.mark.parametrize("count", [2, 4], ids=["points", "weights too"])
def test_implicit_results(options, unbalanced, count):
    def results(*inputs):
        solution = solve(*inputs, gradient="implicit", unbalanced=unbalanced, **options, **TIGHT)
        mapped = solution.apply(inputs[1]), solution.barycentric_map(inputs[0][:2] + 0.1)
        parts = solution.cost, solution.f, solution.g, solution.plan.to_dense(), *mapped
        return torch.cat([part.flatten() for part in parts])

    check_twice(results, leaves(*clouds(5, 4), weights(5), weights(4))[:count])


@some_solvers
def test_a_cost_matrix(options):
    def results(*inputs):
        solution = solve_cost(*inputs, gradient="implicit", **options, **TIGHT)
        return torch.stack([solution.objective, solution.cost])

    inputs = leaves(0.3 * torch.rand(2, 4, 5, dtype=torch.float64), weights(4), weights(2, 5))
    check_twice(results, inputs)
    check_twice(results, inputs[:1])


@every_solver
@pytest.mark.parametrize("kind", ["near permutation", "duplicates", "components"])
def test_implicit_cost_on_degenerate_plans(options, kind):
    x, y = clouds(6, 6)
    epsilon = 1e-4 if kind == "near permutation" else 0.01
    if kind == "duplicates":
        x, y = x[:3].repeat(2, 1), y[:3].repeat(2, 1)
    if kind == "components":
        x[3:], y[3:] = x[3:] + 9, y[3:] + 9
    options = options | {"gradient": "implicit", "epsilon": epsilon, "tol": 1e-10 if kind != "duplicates" else 1e-12}
    directions = torch.randn_like(x), torch.randn_like(y)
    ahead, behind = (fdiv_sinkhorn_loss(x + h * directions[0], y + h * directions[1], **options) for h in (1e-5, -1e-5))
    gradients = torch.autograd.grad(fdiv_sinkhorn_loss(*leaves(x, y), **options), (x, y))
    slope = sum((gradient * direction).sum() for gradient, direction in zip(gradients, directions, strict=True))
    assert_close(slope, (ahead - behind) / 2e-5, rtol=1e-4, atol=1e-5)


@every_solver
def test_the_default_gradient_holds_the_plan_fixed(options):
    x, y = leaves(*clouds(230, 41, batch=(2,)))
    solution = solve(x, y, **options)
    expected = torch.autograd.grad((half_squared(x, y) * solution.plan.to_dense()).sum(), (x, y))
    for value in (solution.cost.sum(), solution.objective.sum()):
        assert_close(torch.autograd.grad(value, (x, y), retain_graph=True), expected, rtol=0, atol=1e-8)


@every_backend
@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")  # from inside torch.func.jvp
def test_unsupported_derivatives_raise(backend):
    (x, y), a = leaves(*clouds(4, 3)), torch.tensor([0.0, 1, 1, 1], dtype=torch.float64, requires_grad=True)
    solution = solve(x, y, a, gradient="implicit", backend=backend, **TIGHT)
    with pytest.raises(NotImplementedError, match="exactly zero"):
        solution.cost.backward(retain_graph=True)
    with pytest.raises(NotImplementedError, match="zero weight"):
        solution.f[0].backward()
    with pytest.raises(NotImplementedError, match="jvp"):
        torch.func.jvp(lambda x: fdiv_sinkhorn_loss(x, y, backend=backend), (x,), (x,))


@every_backend
def test_the_objectives_slope_at_a_zero_weight(backend):
    (x, y), step = clouds(4, 3), torch.tensor([1e-7, 0, 0, 0], dtype=torch.float64)
    a, b = leaves(*(torch.tensor(values, dtype=torch.float64) for values in ([0, 1, 1, 2], [0, 1, 2])))

    def value(a, b):
        return fdiv_sinkhorn_loss(x, y, a, b, value="objective", backend=backend, **TIGHT)

    to_a, to_b = torch.autograd.grad(value(a, b), (a, b))
    assert_close(to_a[0], (value(a + step, b) - value(a, b)) / 1e-7, rtol=1e-4, atol=0)
    assert_close(to_b[0], (value(a, b + step[:3]) - value(a, b)) / 1e-7, rtol=1e-4, atol=0)
