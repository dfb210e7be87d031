"""A small loss on a GPU is set up by kernels. It asks little of the host, and takes what the general code takes."""

import math

import pytest
import torch

import fdiv_ot
from benchmarks.kinds import Kinds
from fdiv_ot.backends.triton import compiler, layout
from fdiv_ot.backends.triton.decisions import DONE
from fdiv_ot.backends.triton.fused import FusedSolver
from tests.backends.compare import close
from tests.backends.kernels.problems import DEVICE, random
from tests.tools.counting import counting

pytestmark = pytest.mark.slow


@pytest.fixture
def results(monkeypatch):
    """The results of all fused solves, with None for one that has declined."""
    found, real = [], FusedSolver.__call__
    monkeypatch.setattr(FusedSolver, "__call__", lambda *arguments: found.append(real(*arguments)) or found[-1])
    return found


def both(x, y, *weights, **options):
    """Return the values and the gradients of the kernels, and those of torch."""
    outputs = []
    for backend in "triton", "torch":
        leaves = x.clone().requires_grad_(), y.clone().requires_grad_()
        values = fdiv_ot.fdiv_sinkhorn_loss(*leaves, *weights, backend=backend, reduction="none", **options)
        outputs.append([values, *torch.autograd.grad(values.sum(), leaves)])
    return outputs


@pytest.mark.parametrize(("divergence", "d"), [("chi2", 3), ("kl", 3), ("chi2", 5), ("chi2", 40), ("chi2", 128)])
def test_the_largest_takes_100_operations_and_2_waits(divergence, d, monkeypatch):
    """A descent is one launch however long it takes, so a stub can report that it has converged."""

    def launch(kernel, programs, device, *arguments, **keywords):
        if "new_order" in keywords:
            keywords["new_order"].zero_()
            keywords["keys"].zero_()
        elif isinstance(arguments[0], layout.Buffers):
            arguments[0].scalars[:] = 1
            arguments[0].scalars[:, layout.NEXT_PHASE] = DONE

    monkeypatch.setattr(compiler, "launch", launch)
    x, y = (random(16, 4096, d).float().requires_grad_() for _ in "xy")
    options = {name: random(16, 4096) < 0.9 for name in ("x_mask", "y_mask")}
    options |= {name: random(16, 4096).float() for name in "ab"}
    for _ in range(2):  # The first call reads the rules off a sample problem.
        x.grad = y.grad = None
        with counting() as counts:
            fdiv_ot.fdiv_sinkhorn_loss(x, y, divergence=divergence, backend="triton", **options).backward()
    assert counts["operations"] + counts["launches"] <= 100
    assert counts["waits"] <= 2 and counts["downloaded"] == 0


@pytest.mark.parametrize(
    ("kind", "cost", "d"),
    [("surfaces", "half_sqeuclidean", 3), ("students", "euclidean", 3), ("gaussians", "half_sqeuclidean", 1)]
    + [("gaussians", "cosine", 3), ("gaussians", "half_sqeuclidean", 70)],
)
def test_the_default_epsilon_is_that_of_the_tensor_code(kind, cost, d, results):
    x, y, _ = Kinds().draw(kind, 40, 0)
    axes = torch.randn(x.shape[1], d)
    x, y = ((side @ axes).to(DEVICE) for side in (x, y[:29]))
    options = {"a": random(40), "b": random(29), "cost": cost, "accuracy": math.inf}
    fdiv_ot.fdiv_sinkhorn_loss(x, y, backend="triton", **options)
    assert float(results[0].epsilon) == pytest.approx(float(fdiv_ot.solve(x, y, backend="torch", **options).epsilon))


def test_masks_zero_weights_broadcasting_and_an_epsilon_for_each_item(results):
    x, y, a, b = random(2, 150, 2), random(37, 2), random(2, 150), random(37)
    mask = torch.arange(150, device=DEVICE) < torch.tensor([[150], [7]], device=DEVICE)
    x[~mask], a[0, ::3], b[5] = math.nan, 0, 0
    close(*both(x, y, a, b, x_mask=mask, epsilon=x.new_tensor([0.01, 0.1]), tol=1e-7, value="objective"), 1e-5)
    assert results[0] is not None


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x[:1],
        lambda x: x.half(),
        lambda x: (x + 5e5).float(),
        lambda x: 0 * x + x[0],
        lambda x: x.repeat(2, 1),
    ],
    ids=["one point", "half", "far off", "collapsed", "duplicated"],
)
def test_awkward_clouds(change, results):
    ours, theirs = both(change(random(20, 2)), change(random(17, 2)), epsilon=0.02, tol=1e-6)
    assert results[0] is not None
    for one, other in zip(ours, theirs, strict=True):
        torch.testing.assert_close(one, other, rtol=2e-3, atol=1e-5)


@pytest.mark.parametrize("d", [2, 9])
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("x", math.nan, "x has NaN"),
        ("y", math.inf, "y has NaN or inf"),
        ("a", -1, "a has a negative"),
        ("b", math.nan, "b has NaN"),
    ],
)
def test_invalid_input_is_left_to_the_general_code(d, name, value, message, results):
    given = {"x": random(2, 40, d), "y": random(2, 20, d), "a": random(2, 40), "b": random(2, 20)}
    given[name][1, 3] = value
    with pytest.raises(ValueError, match=f"{message}.* in item 1"):
        fdiv_ot.fdiv_sinkhorn_loss(**given, backend="triton")
    assert results == [None]


def test_too_few_steps_warn(results):
    with pytest.warns(fdiv_ot.ConvergenceWarning):
        fdiv_ot.fdiv_sinkhorn_loss(random(30, 2), random(20, 2), max_iter=1, backend="triton")
    assert results == [None]


def test_a_second_derivative():
    x, y, found = random(9, 2).requires_grad_(), random(7, 2), []
    for backend in "triton", "torch":
        value = fdiv_ot.fdiv_sinkhorn_loss(x, y, epsilon=0.05, tol=1e-7, value="objective", backend=backend)
        found.append(torch.autograd.grad(torch.autograd.grad(value, x, create_graph=True)[0].square().sum(), x))
    close(*found, 1e-4)
