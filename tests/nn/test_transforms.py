"""The losses under `torch.compile` and `torch.vmap`, against plain calls."""

import math

import pytest
import torch
from torch.func import grad, jacrev, jvp, vmap
from torch.testing import assert_close

from fdiv_ot import FDivMatching, FDivSinkhornLoss, fdiv_sinkhorn_loss, solve
from fdiv_ot.frontend import custom_op as traced
from tests.support import clouds

# These warnings come from inside torch.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The .grad attribute", "ignore::DeprecationWarning")]
CHOICES = [{}, {"debias": True, "value": "objective"}, {"gradient": "implicit"}, {"unbalanced": (0.5, math.inf)}]


@pytest.fixture(autouse=True)
def no_graphs():
    yield
    torch.compiler.reset()


def with_gradients(function, *inputs):
    inputs = [tensor.detach().requires_grad_() for tensor in inputs]
    value = function(*inputs)
    return value, *torch.autograd.grad((value * torch.arange(1, value.numel() + 1).view_as(value)).sum(), inputs)


def test_a_whole_graph_under_inductor():
    loss = FDivSinkhornLoss()

    def step(x, y):
        return 2 * loss(x.tanh(), y)

    inputs = clouds(40, 30, batch=(2,), dtype=torch.float32)
    assert_close(with_gradients(torch.compile(step, fullgraph=True), *inputs), with_gradients(step, *inputs))


@pytest.mark.parametrize("options", CHOICES, ids=str)
def test_a_whole_graph_with_weights_masks_and_a_shared_cloud(options):
    (x, y), mask = clouds(40, 30, batch=(3,)), torch.rand(3, 40) < 0.8

    def step(x, y, b):
        return fdiv_sinkhorn_loss(x, y, None, b, x_mask=mask, epsilon=0.01, reduction="none", **options)

    inputs = x, y[0], torch.rand(30).double() / 15
    compiled = torch.compile(step, backend="aot_eager", fullgraph=True)
    assert_close(with_gradients(compiled, *inputs), with_gradients(step, *inputs))
    with torch.inference_mode():
        assert_close(compiled(*inputs), step(*inputs))


def test_a_schedule_of_epsilon_needs_no_graph_for_each_value():
    loss, inputs = FDivSinkhornLoss(epsilon=1.0), clouds(20, 20)
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    for _ in range(12):  # torch gives up after eight graphs
        loss.epsilon /= 1.5
        assert_close(compiled(*inputs), loss(*inputs))


@pytest.mark.parametrize("options", [{"warm_start": True}, {"cost": torch.cdist}], ids=["warm start", "callable"])
def test_untraceable_options_break_the_graph_or_raise(options):
    loss, inputs = FDivSinkhornLoss(epsilon=0.01, tol=1e-9, **options), clouds(20, 20)
    with pytest.raises(Exception, match="Of fdiv_ot, only the losses.*Leave out fullgraph"):
        torch.compile(loss, backend="aot_eager", fullgraph=True)(*inputs)
    assert_close(with_gradients(torch.compile(loss, backend="aot_eager"), *inputs), with_gradients(loss, *inputs))


def test_where_a_graph_may_break_every_derivative_works():
    loss, (x, y) = FDivSinkhornLoss(epsilon=0.01), clouds(20, 20)

    def second(function):
        (first,) = torch.autograd.grad(function(x.requires_grad_(), y), x, create_graph=True)
        return torch.autograd.grad(first.square().sum(), x)

    assert_close(torch.compile(grad(loss), backend="aot_eager")(x, y), grad(loss)(x, y))
    assert_close(second(torch.compile(loss, backend="aot_eager")), second(loss))


def test_transforms_inside_a_whole_graph():
    loss, inputs = FDivSinkhornLoss(), clouds(20, 20, batch=(2,))
    whole = {"backend": "aot_eager", "fullgraph": True}
    assert_close(torch.compile(vmap(grad(loss)), **whole)(*inputs), vmap(grad(loss))(*inputs))
    assert_close(with_gradients(torch.compile(vmap(loss), **whole), *inputs), with_gradients(vmap(loss), *inputs))


def test_opcheck():
    x, y = clouds(12, 9, batch=(2,))
    inputs = x.requires_grad_(), y[0].clone().requires_grad_(), None, None, torch.rand(2, 12) < 0.8, None
    plain = [getattr(FDivSinkhornLoss(), name) for name in traced.PLAIN]
    results = torch.library.opcheck(torch.ops.fdiv_ot.loss, (*inputs, None, [True, True, False, False], [], *plain))
    assert set(results.values()) == {"SUCCESS"}


@pytest.mark.parametrize("options", CHOICES, ids=str)
def test_vmap_and_its_gradients(options):
    loss, (x, y) = FDivSinkhornLoss(epsilon=0.01, **options), clouds(40, 30, batch=(3,))

    def looped(x, y):
        return torch.stack([loss(each, y) for each in x])

    assert_close(with_gradients(vmap(loss, (0, None)), x, y[0]), with_gradients(looped, x, y[0]))
    expected = [torch.stack(each) for each in zip(*(with_gradients(loss, item, y[0])[1:] for item in x), strict=True)]
    assert_close(list(vmap(grad(loss, (0, 1)), (1, None))(x.transpose(0, 1), y[0])), expected)


def test_nested_vmaps_over_batches():
    loss, (x, y) = FDivSinkhornLoss(reduction="none"), clouds(20, 15, batch=(3, 2))
    found = vmap(vmap(loss, (None, 0)), (0, None))(x[:, 0], y)
    assert_close(found, loss(x[:, 0, None, None], y))


def test_what_is_unsupported_says_so():
    loss, (x, y) = FDivSinkhornLoss(epsilon=0.01), clouds(10, 8, batch=(2,))
    for call, message in [
        (lambda: jacrev(FDivSinkhornLoss(reduction="none"))(x, y), "jacrev and hessian are not supported"),
        (lambda: vmap(lambda x, y: solve(x, y).cost)(x, y), "vmap supports only the losses"),
        (lambda: vmap(FDivMatching())(x), "vmap supports only the losses"),
        (lambda: vmap(FDivSinkhornLoss(cost=torch.cdist))(x, y), "named divergence and cost"),
        (lambda: jvp(loss, (x, y), (x, y)), "no forward-mode derivatives"),
        (lambda: vmap(grad(lambda x, y: grad(loss)(x, y).square().sum()))(x, y), "first derivatives only"),
    ]:
        with pytest.raises(NotImplementedError, match=message):
            call()
