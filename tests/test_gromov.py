"""Gromov-Wasserstein against the definition of its energy, known correspondences, POT and finite differences."""

import copy
import io
import math

import ot
import pytest
import torch
from torch.testing import assert_close

from fdiv_ot import ConvergenceWarning, FDivGromovLoss, GromovSolution, solve_gromov, solve_gromov_cost
from fdiv_ot.divergences import BUILT_IN
from tests.support import marginal_error

pytestmark = pytest.mark.slow


def shape(*size):
    """Draw a cloud without symmetries."""
    points = torch.rand(size, dtype=torch.float64)
    return points**2 + 0.5 * points.roll(1, -1) ** 3 * torch.linspace(0.2, 1, size[-1])


def posed(points):
    """Turn, perhaps mirror, and shift the points."""
    d = points.shape[-1]
    return points @ (torch.linalg.qr(torch.randn(d, d).double()).Q * torch.randn(d).sign()) + 3 * torch.randn(d)


def squares(x, y=None):
    return (x[..., None, :] - (x if y is None else y)[..., None, :, :]).square().sum(-1)


def energy(of_x, of_y, plan):
    return torch.einsum("ikjl,ij,kl->", (of_x[:, :, None, None] - of_y).square(), plan, plan)


def between_matrices(x, y, *weights, features=None, **options):
    costs = None if features is None else squares(*features)
    return solve_gromov_cost(squares(x), squares(y), *weights, M=costs, **options)


both_forms = pytest.mark.parametrize("solver", [solve_gromov, between_matrices])


@both_forms
@pytest.mark.parametrize("fused", [False, True])
def test_the_cost_and_its_derivatives_are_those_of_the_plans_energy(solver, fused):
    x, y, u, v = inputs = [each.requires_grad_() for each in (shape(12, 2), shape(15, 4), shape(12, 3), shape(15, 3))]
    a, b = 0.2 + torch.rand(12), 0.2 + torch.rand(15)
    solution = solver(x, y, a, b, features=(u, v) if fused else None, alpha=0.3)
    plan = solution.plan.to_dense()
    expected = energy(squares(x), squares(y), plan)
    expected = 0.3 * expected + 0.7 * (plan * squares(u, v)).sum() if fused else expected
    assert (
        solution.converged and (plan.sum(1) - a / a.sum()).abs().sum() + (plan.sum(0) - b / b.sum()).abs().sum() < 1e-3
    )
    results = []
    for value in solution.cost, expected:
        first = torch.autograd.grad(value, inputs[: 2 + 2 * fused], create_graph=True)
        results.append((value, first, torch.autograd.grad(first[0].square().sum(), (x, y))))
    assert_close(*results, rtol=1e-5, atol=1e-9)


@both_forms
def test_the_gradient_by_finite_differences(solver):
    """The plan is optimal for the energy plus the regulariser, so the gradient is that of their sum."""
    x, y, options = shape(10, 2).requires_grad_(), shape(11, 3), {"epsilon": 2e-3, "tol": 1e-11, "backend": "torch"}
    solution, direction = solver(x, y, **options), torch.randn_like(x)

    def objective(step):
        moved = solver(x.detach() + step * direction, y, init=solution, **options)
        return (moved.cost + 2e-3 * (110 * moved.plan.to_dense() - 1).square().mean()).item()

    (gradient,) = torch.autograd.grad(solution.cost, x)
    assert (gradient * direction).sum().item() == pytest.approx((objective(1e-4) - objective(-1e-4)) / 2e-4, rel=1e-3)


@both_forms
@pytest.mark.parametrize(("n", "d"), [(7, 1), (60, 2), (700, 3), (150, 5)])
def test_a_posed_copy_is_matched_point_by_point(solver, n, d):
    x, order = shape(n, d), torch.randperm(n)
    solution = solver(x, posed(x + 1e-4 * torch.randn_like(x))[order])
    assert solution.converged and torch.equal(order[solution.plan.to_dense().argmax(1)], torch.arange(n))


@pytest.mark.parametrize("divergence", BUILT_IN)
def test_every_divergence_finds_the_pose_of_another_sample(divergence):
    x, y = shape(2, 150, 2)
    solution = solve_gromov(x, posed(torch.nn.functional.pad(y, (0, 1))), divergence=divergence, backend="torch")
    assert solution.converged and (150 * solution.apply(y) - x).norm(dim=1).mean() < 0.15


@both_forms
@pytest.mark.parametrize("alpha", [1.0, 0.5])
def test_the_energy_is_at_most_five_percent_above_pots(solver, alpha):
    x, y, (u, v) = shape(150, 3), shape(130, 2), 0.3 * torch.rand(2, 150, 2).double()
    a, b = (torch.ones(len(side)).double() / len(side) for side in (x, y))
    expected = ot.gromov.fused_gromov_wasserstein2(squares(u, v[:130]), squares(x), squares(y), a, b, alpha=alpha)
    assert solver(x, y, features=(u, v[:130]), alpha=alpha).cost <= 1.05 * expected


def test_the_derivatives_of_a_sparse_plans_energy_between_matrices():
    matrices = [squares(shape(n, 2)).requires_grad_() for n in (400, 380)]
    solution = solve_gromov_cost(*matrices)
    plan, (of_x, of_y), results = solution.plan.to_dense(), matrices, []
    own = plan.sum(1) @ of_x.square() @ plan.sum(1) + plan.sum(0) @ of_y.square() @ plan.sum(0)
    for value in solution.cost, own - 2 * (of_x @ plan * (plan @ of_y)).sum():
        first = torch.autograd.grad(value, matrices, create_graph=True)
        gradients = [each + each.T for each in first]
        results.append((value, gradients, torch.autograd.grad(gradients[0].square().sum(), of_x)))
    assert (plan > 0).double().mean() < 0.03
    assert_close(*results, rtol=1e-6, atol=1e-15)


@pytest.mark.parametrize("seed", range(4))
def test_two_samples_of_a_posed_shape_correspond(seed):
    torch.manual_seed(seed)
    x, y = shape(2, 3000, 3)
    assert (3000 * solve_gromov(x, posed(y)).apply(y) - x).norm(dim=1).median() < 0.08


def test_features_choose_between_the_symmetries_of_a_circle():
    angles = torch.arange(90).double() * 2 * math.pi / 90
    x, order = torch.stack([angles.cos(), angles.sin()], 1), torch.randperm(90)
    pairs, confidence = solve_gromov(x, posed(x)[order], features=(x, x[order] + 1e-3), alpha=0.9).matches()
    assert torch.equal(order[pairs[:, 1]], torch.arange(90)) and confidence.min() > 0.9


def test_a_relabelled_graph():
    points, order = shape(80, 2), torch.randperm(80)
    graph = (squares(points) < 0.08).float()
    solution = solve_gromov_cost(graph, graph[order][:, order])
    assert solution.converged and solution.cost < 0.05 * 2 * graph.mean() * (1 - graph.mean())


@both_forms
def test_a_padded_batch_against_one_target(solver):
    x, y, counts = shape(2, 40, 3), shape(30, 2), (40, 25)
    mask = torch.arange(40) < torch.tensor(counts)[:, None]
    padded = x.masked_fill(~mask[..., None], math.nan).requires_grad_()
    solution = solver(padded, y, x_mask=mask)
    alone = torch.stack([solver(item[:count], y).cost for item, count in zip(x, counts, strict=True)])
    assert_close(solution.cost, alone, rtol=0.05, atol=0)
    assert solution.plan.shape == (2, 40, 30) and not solution.plan.to_dense()[~mask].any()
    if solver is solve_gromov:
        assert not torch.autograd.grad(solution.cost.sum(), padded)[0][~mask].any()
        assert_close(solution.barycentric_map()[0], 40 * solution.plan.to_dense()[0] @ y, rtol=1e-4, atol=0)


@both_forms
@pytest.mark.parametrize("kind", ["one point", "collapsed", "equal", "duplicates", "grid", "zero weights", "outlier"])
def test_awkward_clouds(solver, kind):
    x, y, a = shape(36, 2), shape(30, 3), None
    grid = torch.cartesian_prod(*[torch.arange(6.0)] * 2).double()
    changed = {"one point": (x[:1], y), "collapsed": (0 * x, 0 * y), "equal": (x, x), "grid": (grid, posed(grid))}
    changed |= {"duplicates": (x.repeat(5, 1), y.repeat(6, 1)), "outlier": (x.index_fill(0, torch.tensor(0), 100), y)}
    (x, y), a = changed.get(kind, (x, y)), torch.arange(36) % 3 if kind == "zero weights" else None
    solution = solver(moving := x.clone().requires_grad_(), y, a)
    assert solution.converged and torch.autograd.grad(solution.cost, moving)[0].isfinite().all()
    assert a is not None or marginal_error(solution.plan) <= 1e-3
    if kind in ("collapsed", "equal", "grid"):
        assert abs(solution.cost) <= 1e-6 * squares(x).square().mean()
    if kind == "one point":
        assert_close(solution.cost, squares(y).square().mean(), rtol=2e-3, atol=0)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1e3, 5e5)])
def test_float32_clouds_at_any_scale_and_place(scale, shift):
    x, y = shape(50, 2), shape(50, 3)
    with torch.inference_mode():
        found = solve_gromov((scale * x + shift).float(), (scale * y).float().numpy())
    assert found.cost.dtype == found.plan.dtype == torch.float32
    assert found.cost.item() / scale**4 == pytest.approx(solve_gromov(x, y).cost.item(), rel=0.05)


@both_forms
def test_init_chooses_the_local_optimum(solver):
    x = torch.linspace(0, 1, 20).double()[:, None] ** 1.1
    mirrored = solver(x, x, init=torch.eye(20).flip(1))
    for solution in mirrored, solver(x, x, init=mirrored):
        assert solution.plan.to_dense().argmax(1).tolist() == list(range(20))[::-1]
    assert solver(x, x).plan.to_dense().argmax(1).tolist() == list(range(20))


def test_the_warning_names_a_limit_that_suffices():
    x, y = shape(60, 2), shape(60, 2)
    with pytest.warns(ConvergenceWarning, match=r"still falling.*max_iter=\d+") as caught:
        assert not solve_gromov(x, y, init=torch.rand(60, 60), max_iter=1).converged
    limit = int(str(caught[0].message).rpartition("=")[2].rstrip("."))
    assert solve_gromov(x, y, init=torch.rand(60, 60), max_iter=limit).converged


def test_a_solution_is_stored_and_copied():
    solution, file = solve_gromov(shape(20, 2).requires_grad_(), shape(25, 3)), io.BytesIO()
    torch.save(solution, file)
    with torch.serialization.safe_globals([GromovSolution]):
        loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    for other in loaded, copy.deepcopy(solution), copy.copy(solution):
        assert other.cost == solution.cost and other.converged
        assert_close(other.barycentric_map(), solution.barycentric_map())
    assert copy.copy(solution).cost.requires_grad


def test_the_loss_fits_a_cloud_to_a_target_in_another_dimension():
    target, x, loss = posed(torch.nn.functional.pad(shape(80, 2), (0, 1))), torch.rand(80, 2).double(), FDivGromovLoss()
    optimiser, first = torch.optim.Adam([x.requires_grad_()], 0.02), loss(x, target).item()
    for _ in range(40):
        optimiser.zero_grad()
        loss(x, target).backward()
        optimiser.step()
    assert copy.deepcopy(loss)(x, target) < 0.02 * first


X, C = torch.rand(5, 2), torch.ones(5, 5)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: solve_gromov_cost(C, C.triu()), ValueError, r"Cy is not symmetric.*Cy \+ Cy.mT"),
        (lambda: solve_gromov_cost(C[:4], C), ValueError, r"Cx has shape \(4, 5\), but must end in \(4, 4\)"),
        (lambda: solve_gromov_cost(C, C, M=C[:3]), ValueError, "M has shape"),
        (lambda: solve_gromov_cost(C * math.inf, C), ValueError, r"Cx has NaN or inf.*Mask such points\.$"),
        (lambda: solve_gromov_cost(C, C).barycentric_map(), ValueError, "needs points"),
        (lambda: solve_gromov(X, X, features=X), TypeError, "features must be a pair"),
        (lambda: solve_gromov(X, X, features=(X, C)), ValueError, r"features\[1\] has shape"),
        (lambda: solve_gromov(X, X, alpha=2), ValueError, "alpha must be"),
        (lambda: solve_gromov(X, X, init=C[:4]), ValueError, "init couples"),
        (lambda: solve_gromov(X, X, init=0 * C), ValueError, "no mass"),
        (lambda: solve_gromov(X, X, torch.ones(5, requires_grad=True)), NotImplementedError, r"a.detach\(\)"),
        (lambda: solve_gromov(X, X, -torch.ones(5)), ValueError, "a has a negative weight"),
        (lambda: solve_gromov(X[:0], X), ValueError, "x is empty"),
        (lambda: FDivGromovLoss(reduction="all"), ValueError, "reduction"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
