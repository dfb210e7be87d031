"""What other devices need, as far as a CPU can show it."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from fdiv_ot import FDivMatching, FDivSinkhornLoss, solve
from fdiv_ot.core import devices
from fdiv_ot.geometry.metrics import Metric
from fdiv_ot.geometry.points import NAMED_COSTS
from tests.support import clouds, output_of, python

pytestmark = pytest.mark.slow


class Refusing(TorchDispatchMode):
    """Refuses what CUDA does in deterministic mode."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        name = function.overloadpacket.__name__
        assert name not in ("put", "put_", "median", "nanmedian"), name
        assert name != "cumsum" or not arguments[0].is_floating_point()
        return function(*arguments, **(options or {}))


def test_deterministic_mode_meets_no_operation_that_cuda_refuses():
    def results():
        torch.manual_seed(0)
        x, y, scores = (tensor.requires_grad_() for tensor in (*torch.randn(2, 230, 2).exp(), torch.randn(9, 8)))
        solution = solve(x, y, gradient="implicit", backend="torch", tol=1e-6)
        assignment = FDivMatching(dustbin=0.0, backend="torch", tol=1e-6)(scores)
        (solution.cost + solution.matches().confidence.sum() + assignment.square().sum()).backward()
        return solution.cost, solution.sample(5), x.grad, scores.grad

    expected = results()
    torch.use_deterministic_algorithms(True)
    try:
        with Refusing():
            found = results()
        values = torch.randn(3, 11).where(torch.rand(3, 11) < 0.7, math.nan)
        middle, sums = devices.median(values), devices.running_sum(values.nan_to_num())
    finally:
        torch.use_deterministic_algorithms(False)
    assert_close(found, expected, rtol=1e-3, atol=1e-3)
    assert_close((middle, sums), (values.nanmedian(1, True).values, values.nan_to_num().cumsum(1)))


@pytest.mark.parametrize("name", NAMED_COSTS)
def test_costs_by_axes_are_those_by_cdist(name):
    cost = NAMED_COSTS[name](*clouds(9, 7, batch=(2,)))
    by_axes = Metric.pairwise.__func__(cost.metric, cost.x[:, 2:8], cost.y)  # the default, which CUDA takes
    assert_close(by_axes, cost.block(slice(2, 8)))


def compare_on_another_device():
    """Torch's lazy device stands in for MPS. Its backend can be started only once in a process."""
    import torch._lazy.ts_backend

    torch._lazy.ts_backend.init()
    devices.WITHOUT_FLOAT64 = ("lazy",)

    class Scaled(nn.Module):
        def __init__(self):
            super().__init__()
            self.scale = nn.Parameter(torch.tensor([1.0, 2.0]))

        def forward(self, x, y):
            assert x.device == y.device == self.scale.device
            return (self.scale * (x[:, None] - y)).square().sum(2)

    def results(device):
        torch.manual_seed(0)
        x, y, scores = (torch.rand(size).to(device).requires_grad_() for size in ((9, 2), (7, 2), (5, 5)))
        learned, layer = FDivSinkhornLoss(cost=Scaled()).to(device), FDivMatching(dustbin=0.0).to(device)
        values = [FDivSinkhornLoss()(x, y, x_mask=(torch.arange(9) > 1).to(device)), learned(x, y), layer(scores)]
        values.append(layer.loss(scores, torch.arange(5).to(device)))
        leaves = x, y, scores, learned.cost.scale, layer.dustbin
        found = [*values, *layer.matches(scores), *torch.autograd.grad(sum(value.sum() for value in values), leaves)]
        assert {tensor.device.type for tensor in found} == {device}
        return [tensor.cpu() for tensor in found]

    assert_close(results("lazy"), results("cpu"))
    with pytest.raises(TypeError, match=r"x is on lazy.*float64.*x.cpu\(\)"):
        solve(*torch.rand(2, 5, 2).to("lazy"))
    print("passed")


def test_a_device_without_float64_computes_on_the_cpu():
    assert output_of(python("from tests.test_devices import *; compare_on_another_device()")).endswith("passed")
