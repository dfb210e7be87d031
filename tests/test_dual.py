"""The c-transform, the dual and a solution's potentials, against finite differences, formulas and strong duality."""

import math
import pickle
from functools import partial

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from fdiv_ot import Tsallis, c_transform, dual_objective, solve, solve_cost
from fdiv_ot.divergences import BUILT_IN
from tests.support import (
    CONIC,
    clouds,
    conic,
    every_backend,
    every_divergence,
    every_solver,
    half_squared,
    some_solvers,
    weights,
)

TIGHT = 1e-10


def leaves(*tensors):
    return tuple(tensor.clone().requires_grad_() for tensor in tensors)


def noise(*shape):
    return 0.05 * torch.randn(*shape, dtype=torch.float64)


def by_formula(x, y, a, b, f, g, epsilon, divergence):
    """The dual, from the generator alone: φ*(s) = s p - φ(p) at the density p of s."""
    phi, s = BUILT_IN[divergence], (f[:, None] + g - half_squared(x, y)) / epsilon
    p = phi.density(s - phi.origin).clamp_min(0)
    return a @ f + b @ g - epsilon * a @ (s * p - phi.generator(p)) @ b


@some_solvers
def test_the_transform_has_the_derivatives_of_finite_differences(options):
    inputs = leaves(noise(5), torch.rand(2, 4, 5, dtype=torch.float64), weights(5))
    transform = partial(c_transform, epsilon=0.1, **options)
    assert gradcheck(transform, inputs, fast_mode=True) and gradgradcheck(transform, inputs, fast_mode=True)


@every_solver
@pytest.mark.parametrize("given_f", [False, True], ids=["semi-dual", "dual"])
def test_the_dual_has_its_formulas_value_and_the_derivatives_of_finite_differences(options, given_f):
    (x, y), a, b, g = clouds(6, 5), weights(6), weights(5), noise(5)
    f = c_transform(g, half_squared(x, y), b, divergence=options["divergence"], epsilon=0.1, backend="torch")
    f = f - given_f * noise(6).abs()

    def dual(x, y, a, b, g, f):
        return dual_objective(x, y, a, b, g=g, f=f if given_f else None, epsilon=0.1, tol=TIGHT, **options)

    assert_close(dual(x, y, a, b, g, f), by_formula(x, y, a, b, f, g, 0.1, options["divergence"]), rtol=1e-8, atol=0)
    inputs = leaves(x, y, a, b, g, f)
    assert gradcheck(dual, inputs, fast_mode=True) and gradgradcheck(dual, inputs, fast_mode=True)


@every_divergence
@pytest.mark.parametrize("rho", [(math.inf, math.inf), (0.5, 2.0)], ids=["hard", "soft"])
@pytest.mark.parametrize("backend", ["torch"])
def test_strong_duality_against_a_conic_solver(divergence, rho, backend):
    (x, y), a, b = clouds(7, 6), weights(7), weights(6)
    options = {"divergence": divergence, "epsilon": 0.1, "unbalanced": rho, "tol": TIGHT, "backend": backend}
    solution, primal = solve(x, y, a, b, **options), conic(half_squared(x, y), a, b, CONIC[divergence], 0.1, rho)[0]
    f, g = leaves(solution.f, solution.g)
    for value in dual_objective(x, y, a, b, g=g, **options), dual_objective(x, y, a, b, g=g, f=f, **options):
        assert value.item() == pytest.approx(primal, rel=2e-5)
        assert torch.autograd.grad(value, g)[0].abs().sum() < 1e-8
    assert dual_objective(x, y, a, b, g=g + noise(6), **options) < primal


@every_backend
@pytest.mark.parametrize("d", [2, 20])
def test_many_points_with_masks_duplicates_and_zero_weights(backend, d):
    (x, y), b, f, g = clouds(300, 250, d, batch=(2,)), weights(250), 0.1 + noise(2, 300), noise(2, 250)
    mask, options = torch.arange(300) < torch.tensor([[300], [170]]), {"epsilon": 0.01, "backend": backend}
    y[:, 1::2], b[:9] = y[:, ::2], 0
    x[~mask], f[~mask] = math.nan, math.nan
    for given in None, f:
        inputs = leaves(x, y, b, g)
        values = dual_objective(*inputs[:2], None, inputs[2], g=inputs[3], f=given, x_mask=mask, **options)
        found, own = torch.autograd.grad(values[1], inputs), leaves(x[1, :170], y[1], b, g[1])
        best = c_transform(g[1], half_squared(x[1, :170], y[1]), b, epsilon=0.01, backend="torch")
        rows = torch.full_like(best, 1 / 170), own[2] / own[2].sum(), best if given is None else f[1, :170]
        expected = by_formula(*own[:2], *rows, own[3], 0.01, "chi2")
        assert_close(values[1], expected)
        assert_close(
            (found[0][1, :170], found[1][1], found[2], found[3][1]),
            torch.autograd.grad(expected, own),
            rtol=1e-4,
            atol=1e-6,
        )
        assert not found[0][1, 170:].any() and not found[0][0].any()


@pytest.mark.parametrize("options", [{"divergence": "hellinger", "backend": name} for name in ("torch", "numba")])
def test_a_broken_constraint_gives_minus_infinity(options):
    (x, y), g = clouds(5, 4), torch.zeros(4, dtype=torch.float64)
    limit = half_squared(x, y).amin(1) + 0.1  # C + ε φ'(∞)
    f = (limit + torch.tensor([[-1e-3], [1e-3]]) * (torch.arange(5) == 2) - 1e-4).requires_grad_()
    values = dual_objective(x, y, g=g, f=f, epsilon=0.1, **options)
    assert values[0].isfinite() and values[1] == -math.inf
    assert torch.autograd.grad(values.sum(), f)[0].isfinite().all()


def test_gradients_reach_a_learned_cost_and_a_users_divergence():
    (x, y), g = clouds(6, 5), noise(5)

    def dual(matrix):
        def cost(x, y):
            return half_squared(x @ matrix, y @ matrix)

        return dual_objective(x, y, g=g, epsilon=0.1, cost=cost, divergence=Tsallis(1.5), tol=TIGHT)

    assert gradcheck(dual, leaves(torch.eye(2, dtype=torch.float64) + noise(2, 2)))


def test_ascent_on_the_semi_dual_reaches_the_objective():
    x, y = clouds(40, 30)
    g = torch.zeros(30, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([g], max_iter=100, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        (loss := -dual_objective(x, y, g=g, epsilon=0.01)).backward()
        return loss

    optimizer.step(closure)
    assert -closure().item() == pytest.approx(solve(x, y, epsilon=0.01).objective.item(), rel=1e-4)


@some_solvers
@pytest.mark.parametrize("relaxed", [{}, {"unbalanced": (0.3, 2.0)}, {"mass": 0.6}], ids=["hard", "soft", "partial"])
def test_a_potential_extends_the_solutions_own(options, relaxed):
    x, y = clouds(40, 35, batch=(2,))
    solution = solve(x, y, weights(40), epsilon=0.05, tol=1e-9, **options, **relaxed)
    assert_close((solution.potential(x), solution.potential(y, side="y")), (solution.f, solution.g), rtol=0, atol=1e-6)
    for side in "xy":
        assert gradcheck(partial(solution.potential, side=side), leaves(clouds(3, 3)[0]), fast_mode=True)


def test_soft_potentials_at_new_points_are_sinkhorns():
    (x, y), new = clouds(9, 8), clouds(5, 5)[1]
    solution = pickle.loads(
        pickle.dumps(solve(x, y, divergence="kl", epsilon=0.1, unbalanced=(0.3, 2.0), tol=TIGHT, backend="torch"))
    )
    for side, rho, points, other in ("x", 0.3, y, solution.g), ("y", 2.0, x, solution.f):
        softmin = -0.1 * (((other - half_squared(new, points)) / 0.1).logsumexp(1) - math.log(len(points)))
        assert_close(solution.potential(new.numpy(), side), rho / (rho + 0.1) * softmin)


@pytest.mark.parametrize("side", "xy")
def test_implicit_gradients_reach_the_solved_points(side):
    new, cost = clouds(3, 3)[0], lambda x, y: half_squared(x, 2 * y)

    def potential(x, y):
        return solve(x, y, epsilon=0.1, tol=1e-12, gradient="implicit", cost=cost, backend="torch").potential(new, side)

    assert gradcheck(potential, leaves(*clouds(5, 4)), fast_mode=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, y: dual_objective(x, y, g=torch.zeros(3), epsilon=0.1), r"g has shape \(3,\), but there are 4"),
        (lambda x, y: dual_objective(x, y, g=torch.zeros(4), f=torch.zeros(4), epsilon=0.1), "f has shape"),
        (lambda x, y: dual_objective(x, y, g=torch.full((4,), math.nan), epsilon=0.1), "g has NaN"),
        (lambda x, y: dual_objective(x, y, g=torch.zeros(4), epsilon=None), r"solve\(x, y\).epsilon gives"),
        (lambda x, y: solve(x, y).potential(x, side="z"), "side cannot be 'z'"),
        (lambda x, y: solve(x, y).potential(x[:, :1], side="y"), "Pass it like y"),
        (lambda x, y: solve_cost(half_squared(x, y), backend="torch").potential(x), "Use c_transform"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(*clouds(5, 4))
