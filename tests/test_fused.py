"""The fast paths of a loss give what the general code gives, and leave everything unusual to it."""

import math
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import ot
import pytest
import torch
from torch.testing import assert_close

from fdiv_ot import ConvergenceWarning, FDivSinkhornLoss, fdiv_sinkhorn_loss, solve
from fdiv_ot.backends.numba.compiler import kernel
from fdiv_ot.backends.numba.fused import jobs, launch
from fdiv_ot.backends.numba.newton import building
from fdiv_ot.backends.numba.runtime import arena
from fdiv_ot.backends.numba.runtime.references import Reference
from fdiv_ot.core.records import FusedRules
from fdiv_ot.frontend import fused, fused_routes
from fdiv_ot.frontend import loss as frontend
from tests.tools.counting import counting

slow = pytest.mark.slow


@pytest.fixture
def taken(monkeypatch):
    """Whether each call has taken a fast path."""
    calls = []

    def spy(*arguments):
        calls.append((values := fused.fused_loss(*arguments)) is not None)
        return values

    monkeypatch.setattr(frontend, "fused_loss", spy)
    return calls


def drawn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def assert_agrees(x, y, *weights, rtol, value="cost", **options):
    """Compare the loss and both gradients with those of `solve`, which never takes a fast path."""
    x, y = x.clone().requires_grad_(), y.clone().requires_grad_()
    found = fdiv_sinkhorn_loss(x, y, *weights, value=value, reduction="none", **options)
    expected = getattr(solve(x, y, *weights, **options), value)
    assert_close(found, expected, rtol=rtol, atol=0)
    cotangent = 0.5 + torch.rand_like(found)
    for one, other in zip(*(torch.autograd.grad(each, (x, y), cotangent) for each in (found, expected)), strict=True):
        assert one.dtype == other.dtype and (one - other).norm() <= 10 * rtol * other.norm()


CLOUDS = {
    "tiny": lambda: (drawn(7, 2), drawn(9, 2)),
    "one point": lambda: (drawn(1, 3), drawn(1, 3)),
    "three levels": lambda: (drawn(1000, 3), 1 + drawn(900, 3) / 2),
    "duplicates": lambda: (drawn(100, 2).repeat(3, 1), drawn(120, 2).repeat(2, 1)),
    "weights": lambda: (drawn(400, 2), drawn(400, 2), 0.1 + torch.rand(400).double(), 0.1 + torch.rand(400).double()),
    "20 features": lambda: (drawn(2, 50, 20), drawn(2, 45, 20)),
    "200 features with outliers": lambda: (
        drawn(130, 200) * (1 + 9 * (torch.arange(130) < 3))[:, None],
        drawn(125, 200),
    ),
    "a shared target": lambda: (drawn(2, 3, 50, 2), drawn(40, 2)),
}


def assert_same_solution(x, y, **options):
    """Secant steps magnify rounding until it reaches `tol`. The objective is right to second order, and shows ε."""
    assert_agrees(x, y, rtol=1e-3, **options)
    found = fdiv_sinkhorn_loss(x, y, value="objective", **options)
    assert_close(found, solve(x, y, **options).objective, rtol=1e-5, atol=0)


@pytest.mark.parametrize("kind", CLOUDS)
@pytest.mark.parametrize("value", ["cost", "objective"])
def test_the_kernel_takes_the_steps_of_the_general_code(taken, kind, value):
    """Only rounding differs, so a change to one of the two set-ups alone fails here."""
    assert_agrees(*CLOUDS[kind](), rtol=1e-7, value=value, epsilon=1.0 if kind == "one point" else None)
    assert taken == [True]


@pytest.mark.parametrize("d", [1, 2])
def test_with_heavy_tails_it_reaches_the_same_solution(taken, d):
    assert_same_solution(drawn(500, d) ** 3, drawn(600, d) ** 3)
    assert taken == [True, True]


@slow
@pytest.mark.parametrize(
    ("d", "options"),
    [
        (3, {"divergence": "kl"}),
        (2, {"divergence": "kl", "epsilon": 0.05, "tol": 1e-5}),
        (3, {"divergence": "reverse_kl"}),
        (3, {"cost": "euclidean"}),
        (2, {"cost": "cityblock"}),
        (2, {"cost": "sqeuclidean", "accuracy": 0.01}),
        (5, {}),
        (9, {"cost": "euclidean"}),
        (9, {"cost": "cosine", "divergence": "kl"}),
    ],
)
def test_so_it_does_under_other_options(taken, d, options):
    assert_same_solution(drawn(300, d), 0.5 + drawn(260, d), **options)
    assert taken == [True, True]


def test_masks_zero_weights_and_a_transposed_item_against_pot(taken):
    x, y, a = drawn(3, 200, 2), 1 + drawn(3, 300, 2), torch.rand(3, 200).double() * (torch.rand(3, 200) > 0.2)
    mask = torch.arange(200) < torch.tensor([200, 20, 150])[:, None]
    moving = x.masked_fill(~mask[..., None], math.nan).requires_grad_()
    found = fdiv_sinkhorn_loss(moving, y, a, x_mask=mask, reduction="none")
    (gradient,) = torch.autograd.grad(found.sum(), moving)
    assert taken == [True] and not gradient[(a * mask) == 0].any()
    for item, weights in enumerate(a * mask / (a * mask).sum(1, True)):
        plan = ot.emd(weights, torch.ones(300).double() / 300, costs := torch.cdist(x[item], y[item]) ** 2 / 2)
        assert found[item].item() == pytest.approx((plan * costs).sum().item(), rel=0.05)
        exact = weights[:, None] * x[item] - plan @ y[item]
        assert (gradient[item] - exact).norm() < 0.1 * exact.norm()


@pytest.mark.parametrize("shape", [(64, 3), (5, 700, 2), (2, 64, 128)])
def test_a_default_loss_takes_at_most_30_torch_operations(shape):
    x, y, loss = torch.rand(shape, requires_grad=True), torch.rand(shape), FDivSinkhornLoss()
    loss(x, y)
    with counting() as counts:
        loss(x, y).backward()
    assert 0 < counts["operations"] <= 30 and x.grad.any()


@pytest.mark.parametrize("d", [2, 100])
@pytest.mark.parametrize("value", ["cost", "objective"])
def test_a_debiased_loss_is_the_sum_of_its_three_solves(taken, d, value):
    x, y = drawn(2, 60, d).requires_grad_(), (1 + drawn(50, d)).requires_grad_()
    found = fdiv_sinkhorn_loss(x, y, debias=True, value=value)
    between = solve(x, y)
    terms = (getattr(solve(side, side, epsilon=between.epsilon), value) for side in (x, y.expand(2, -1, -1)))
    expected = (getattr(between, value) - sum(terms) / 2).mean()
    assert taken == [True]
    assert_close(found, expected, rtol=1e-6, atol=0)
    assert_close(*(torch.autograd.grad(each, (x, y)) for each in (found, expected)), rtol=1e-4, atol=1e-6)


def test_a_debiased_loss_between_near_copies_is_left_to_the_general_code(taken):
    x = drawn(60, 2)
    fdiv_sinkhorn_loss(x + 1e-2 * drawn(60, 2), x, epsilon=0.5, debias=True, value="objective")
    assert taken == [False]


def test_second_derivatives_come_from_the_general_code(taken):
    x, y = drawn(20, 2).requires_grad_(), drawn(25, 2).requires_grad_()
    results = []
    for value in fdiv_sinkhorn_loss(x, 2 * y, value="objective"), solve(x, 2 * y).objective:
        (gradient,) = torch.autograd.grad(value, x, create_graph=True)
        results.append(torch.autograd.grad(gradient.square().sum(), (x, y)))
    assert taken == [True] and results[0][1].any()
    assert_close(*results)


def test_the_inputs_may_change_before_the_backward_pass(taken):
    x, y, b = drawn(20, 2).requires_grad_(), drawn(25, 2), torch.rand(25).double()
    (expected,) = torch.autograd.grad(fdiv_sinkhorn_loss(x, y, None, b), x)
    loss = fdiv_sinkhorn_loss(x, y, None, b)
    y.zero_(), b.zero_()
    for create_graph in (False, True):
        assert_close(torch.autograd.grad(loss, x, retain_graph=True, create_graph=create_graph)[0], expected)
    assert taken == [True, True]


def test_what_is_declined_ends_as_it_does_in_the_general_code(taken):
    x, y = drawn(2, 50, 2), drawn(2, 50, 2)
    with pytest.warns(ConvergenceWarning):
        fdiv_sinkhorn_loss(x, y, max_iter=1)
    with pytest.raises(ValueError, match="a has a negative weight"):
        fdiv_sinkhorn_loss(x, y, torch.linspace(-0.1, 1, 50))
    assert fdiv_sinkhorn_loss(x, x) < 1e-9
    y[1, 7, 0] = math.inf
    with pytest.raises(ValueError, match="y has NaN or inf"):
        fdiv_sinkhorn_loss(x, y)
    assert taken == [False] * 4


@pytest.mark.parametrize("items", [1, 3, 9])
def test_threads_that_share_items_and_callers_that_share_arenas(threads, taken, items):
    threads(2)
    pairs = [(drawn(items, n, 3), drawn(items, m, 3)) for n, m in ((900, 800), (33, 1100), (1100, 2), (600, 600))]
    expected = [fdiv_sinkhorn_loss(*pair) for pair in pairs]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda pair: fdiv_sinkhorn_loss(*pair), 2 * pairs)) == 2 * expected
    assert all(taken)
    assert_close(expected[0], solve(*pairs[0]).cost.mean(), rtol=1e-4, atol=0)


def test_an_arena_that_is_too_small_raises(monkeypatch):
    monkeypatch.setattr(launch, "_spare_arenas", launch.deque())
    monkeypatch.setattr(launch, "POINT_BYTES", 0)
    monkeypatch.setattr(launch, "SHARED_POINT_BYTES", 100)
    with pytest.raises(MemoryError):
        fdiv_sinkhorn_loss(drawn(50, 2), drawn(50, 2))


@slow
def test_a_job_in_an_arena_has_the_type_that_the_tasks_are_compiled_for():
    """Tasks are called by address, so nothing else would notice a difference."""
    fdiv_sinkhorn_loss(drawn(5, 2), drawn(5, 2))
    kind = numba.typeof(np.empty(0, np.int64))
    floats, rules = numba.float64, numba.typeof(FusedRules(*[0.0] * len(FusedRules._fields)))
    worker = numba.types.NamedTuple([kind, numba.int64[:, ::1], kind, kind, rules, *[numba.int64] * 3], jobs.Worker)
    bound = kernel(jobs.job_between, allocate=arena.allocate, allocate_zeros=arena.allocate_zeros).py_func
    compiled = numba.njit(bound, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
    compiled.compile(signature := (Reference(worker), floats[:, ::1], floats[:, ::1], floats[::1], numba.boolean))
    assert compiled.overloads[signature].signature.return_type.target == building._dispatcher(True).signatures[0][2]


@pytest.fixture
def scalings(monkeypatch):
    """What each attempt with a kernel matrix has returned."""
    results, attempt = [], fused_routes.solve_by_kernel_matrix
    monkeypatch.setattr(
        fused_routes, "solve_by_kernel_matrix", lambda *given: results.append(attempt(*given)) or results[-1]
    )
    return results


def features(*shape, shift=0.0):
    return (torch.randn(shape) + shift) / math.sqrt(shape[-1])


@pytest.mark.parametrize(("epsilon", "in_blocks"), [(0.1, False), (0.02, False), (0.02, True)])
def test_the_kernel_matrix_against_pot(scalings, monkeypatch, epsilon, in_blocks):
    if in_blocks:
        monkeypatch.setattr("fdiv_ot.solver.kernel_matrix.KERNEL_BLOCK_PAIRS", 1)
        monkeypatch.setattr("fdiv_ot.solver.kernel_matrix.MIN_KERNEL_BLOCK_ROWS", 64)
    x, y, b = features(2, 150, 64), 3 + features(120, 64), torch.rand(120) * (torch.rand(120) > 0.1)
    x, y = x.requires_grad_(), y.requires_grad_()
    options = {"divergence": "kl", "epsilon": epsilon, "reduction": "none"}
    cost, objective = (fdiv_sinkhorn_loss(x, y, None, b, value=value, **options) for value in ("cost", "objective"))
    assert len(scalings) == 2 and all(scalings)
    costs, weights = (x[1, :, None] - y[b > 0]).double().square().sum(2) / 2, b[b > 0].double() / b.double().sum()
    product = weights.expand(150, -1) / 150
    plan = ot.sinkhorn(product.sum(1), weights, costs.detach(), epsilon, method="sinkhorn_log")
    expected = (plan * costs).sum()
    assert cost[1].item() == pytest.approx(expected.item(), rel=1e-4)
    entropy = epsilon * torch.xlogy(plan, plan / product).sum()
    assert (objective - cost)[1].item() == pytest.approx(entropy.item(), rel=0.05)
    assert objective[1].item() == pytest.approx((expected + entropy).item(), rel=1e-6)
    for one, other in zip(*(torch.autograd.grad(each, (x, y)) for each in (cost[1], expected)), strict=True):
        assert (one - other).norm() < 3e-3 * other.norm()


@slow
@pytest.mark.parametrize("kind", ["sharp", "near copies", "an outlier", "NaN", "bfloat16 products"])
def test_the_kernel_matrix_is_left_where_float32_falls_short(scalings, kind):
    x, y, options = features(100, 64), features(100, 64), {"divergence": "kl", "epsilon": 0.02}
    options["epsilon"] /= 50 if kind == "sharp" else 1
    y = x + 1e-3 * y if kind == "near copies" else y
    y[0] *= {"an outlier": 100, "NaN": math.nan}.get(kind, 1)
    torch.set_float32_matmul_precision("medium" if kind == "bfloat16 products" else "highest")
    try:
        found = fdiv_sinkhorn_loss(x, y, check_finite=False, **options)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert scalings in ([], [None])
    assert np.isclose(found, solve(x, y, check_finite=False, **options).cost, rtol=1e-3, atol=0, equal_nan=True)
