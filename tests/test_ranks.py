"""`group=` with gloo over loopback, against one process that has all the points."""

import copy
import datetime
import os
from unittest import mock

import pytest
import torch
import torch.distributed as distributed
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from fdiv_ot import FDivSinkhornLoss, fdiv_sinkhorn_loss, solve, solve_cost
from fdiv_ot.core.ranks import Group
from tests.support import exact, half_squared, output_of, python

pytestmark = pytest.mark.slow


def share(tensor, rank, count, dimension=1):
    """Return this rank's shard of the tensor. The shards are uneven, and the first is tiny."""
    size = tensor.shape[dimension]
    cuts = [3, size // 3][: count - 1] if count == 3 else [size // 4]
    return tensor.tensor_split(cuts, dimension)[rank]


def problem(n, m):
    torch.manual_seed(0)
    x, y = torch.rand(2, n, 2, dtype=torch.float64), 0.3 + torch.rand(2, m, 2, dtype=torch.float64)
    a, b = torch.rand(2, n, dtype=torch.float64), torch.rand(2, m, dtype=torch.float64)
    return [tensor.requires_grad_() for tensor in (x, y, a, b)]


def check_values_and_gradients(rank, count, group):
    for (n, m), options in [
        ((330, 240), {"epsilon": None}),
        ((330, 240), {"divergence": "kl", "epsilon": 0.01, "debias": True}),
        ((40, 30), {"divergence": "reverse_kl", "epsilon": 1e-4}),
        ((40, 30), {"divergence": "triangular", "epsilon": 1e-3, "unbalanced": 0.5, "backend": "torch"}),
        ((40, 30), {"divergence": "kl", "epsilon": 0.05, "method": "sinkhorn", "value": "objective"}),
        ((40, 30), {"cost": torch.cdist, "debias": True, "backend": "torch"}),
    ]:
        whole, options = problem(n, m), options | {"tol": 1e-9, "reduction": "none"}
        masks = {"x_mask": torch.arange(n).expand(2, n) >= 3, "y_mask": torch.arange(m).expand(2, m) != 9}
        own = [share(tensor.detach(), rank, count).requires_grad_() for tensor in whole]
        own_masks = {name: share(mask, rank, count) for name, mask in masks.items()}
        expected = fdiv_sinkhorn_loss(*whole, **masks, **options)
        found = fdiv_sinkhorn_loss(*own, **own_masks, group=group, **options)
        assert_close(found, expected, rtol=1e-7, atol=0)
        gradients = [share(gradient, rank, count) for gradient in torch.autograd.grad(expected.sum(), whole)]
        assert_close(torch.autograd.grad(found.sum(), own), gradients, rtol=0, atol=1e-7)


def check_shared_coarse_levels(rank, count, group):
    x, y, _, _ = (tensor.detach() for tensor in problem(1500, 1000))
    with mock.patch("fdiv_ot.solver.multiscale.REPLICATED_ROWS", 0):
        own = solve(share(x, rank, count), share(y, rank, count), epsilon=1e-5, group=group)
    assert_close(own.objective, solve(x, y, epsilon=1e-5).objective, rtol=1e-4, atol=0)


def check_the_solution(rank, count, group):
    x, y, a, b = (tensor.detach() for tensor in problem(50, 40))
    whole = solve(x, y, tol=1e-9)
    own = solve(share(x, rank, count), share(y, rank, count), tol=1e-9, group=group)
    assert_close(own.plan.to_dense(), share(whole.plan.to_dense(), rank, count))
    assert_close((own.f, own.g, own.epsilon), (share(whole.f, rank, count), whole.g, whole.epsilon))
    v = share(a, rank, count).requires_grad_()
    product = own.apply(v, transpose=True)
    assert_close(product, whole.apply(a, transpose=True))
    assert_close(torch.autograd.grad(product.sum(), v)[0], own.plan.to_dense().sum(2))
    assert_close(own.barycentric_map(), share(whole.barycentric_map(), rank, count), rtol=0, atol=1e-6)
    with pytest.raises(NotImplementedError, match="group"):
        own.rounded()
    with pytest.raises(NotImplementedError, match="group"):
        own.permutation()
    cost = torch.cdist(x, y)
    rows = solve_cost(share(cost, rank, count), share(a, rank, count), b, group=group, backend="torch", tol=1e-9)
    assert_close(rows.cost, solve_cost(cost, a, b, backend="torch", tol=1e-9).cost)


def check_the_accuracy(rank, count, group):
    x = problem(50, 40)[0].detach()[0]
    y = x + 0.01 * torch.randn_like(x)
    own, value = solve(share(x, rank, count, 0), share(y, rank, count, 0), group=group), exact(half_squared(x, y))
    assert own.lower_bound <= value * (1 + 1e-13) and 0.99 * value <= own.cost <= 1.05 * value
    assert value <= own.upper_bound * (1 + 1e-13) <= 1.1 * value


def check_warm_starts_under_ddp(rank, count, group):
    x, y, _, _ = (tensor.detach() for tensor in problem(60, 50))
    model = nn.Linear(2, 2).double()
    parallel, loss = (
        nn.parallel.DistributedDataParallel(model),
        FDivSinkhornLoss(tol=1e-9, warm_start=True, group=group),
    )
    loss = copy.deepcopy(loss)
    for _ in range(3):
        (expected,) = torch.autograd.grad(
            fdiv_sinkhorn_loss(x @ model.weight.T + model.bias, y, tol=1e-9), model.weight
        )
        model.zero_grad()
        (count * loss(parallel(share(x, rank, count)), share(y, rank, count))).backward()
        assert_close(model.weight.grad, expected)
        model.weight.data -= 0.01 * model.weight.grad


def check_what_a_step_exchanges(rank, count, group):
    sizes, real = [], distributed.all_reduce
    distributed.all_reduce = lambda tensor, **keywords: (sizes.append(tensor.numel()), real(tensor, **keywords))
    torch.manual_seed(rank)
    assert solve(torch.rand(2000, 2), torch.rand(10, 2), group=group).converged
    distributed.all_reduce = real
    assert 0 < max(sizes) <= 3 * 10 * count


def check_sparse_plans_take_few_exchanges(rank, count, group):
    """For a sparse plan each rank solves the whole problem, and only the check is shared. A dense plan shares steps."""
    x, y, _, _ = (tensor.detach()[0] for tensor in problem(1500, 1500))
    for epsilon, is_shared in (None, False), (0.01, True):
        with mock.patch.object(distributed, "all_reduce", wraps=distributed.all_reduce) as sums:
            own = solve(share(x, rank, count, 0), share(y, rank, count, 0), epsilon=epsilon, group=group)
        assert (sum(call.args[0].numel() >= len(y) for call in sums.call_args_list) > 1) == is_shared
        assert_close(own.cost, solve(x, y, epsilon=epsilon).cost, rtol=1e-3, atol=0)


def check_bad_input(rank, count, group):
    x, bad = torch.rand(5, 2), rank == 1
    for arguments, options, message in [
        ((x * torch.nan if bad else x, x), {}, "x has NaN"),
        ((x[:0] if bad else x, x), {}, "x is empty"),
        ((x, x), {"epsilon": -1.0 if bad else 1.0}, "epsilon must be positive"),
        ((x, x), {"epsilon": 2.0 if bad else 1.0}, "differ in the options"),
        ((x, x), {"value": "objective" if bad else "cost"}, "differ in the options"),
        ((x[None] if bad else x, x), {}, "differ in the leading dimensions"),
        ((x, x), {"cost": lambda x, y: torch.cdist(x, y)[bad:]}, "cost.*shape"),
        ((x, x, torch.zeros(5)), {}, "a is all zero"),
        ((x, x), {"gradient": "implicit"}, "not supported with group"),
    ]:
        with pytest.raises(ValueError, match=message):
            fdiv_sinkhorn_loss(*arguments, group=group, **options)
    assert fdiv_sinkhorn_loss(x * torch.nan if bad else x, x, check_finite=False, group=group).isnan()
    value = fdiv_sinkhorn_loss(x.requires_grad_(), x.detach() + 1, group=group)
    with pytest.raises(NotImplementedError, match="first derivatives"):
        torch.autograd.grad(value, x, create_graph=True)[0].sum().backward()


class Shuffled(TorchDispatchMode):
    """Sums in a different order on each rank, as CUDA may, with an effect larger than the last bit."""

    def __init__(self, rank):
        super().__init__()
        self.generator, self.calls = torch.Generator().manual_seed(rank), 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        name = function.overloadpacket.__name__
        if name.startswith("scatter_add"):
            target, dimension, *added = arguments
            order = torch.randperm(added[0].shape[dimension], generator=self.generator)
            arguments = target, dimension, *(each.index_select(dimension, order) for each in added)
        result = function(*arguments, **(options or {}))
        if name.startswith(("scatter_add", "cumsum", "sum")) and result.is_floating_point():
            self.calls += 1
            result.mul_(1 + 1e-14 * torch.randn(result.shape, generator=self.generator, dtype=result.dtype))
        return result


def check_any_order_of_additions(rank, count, group):
    x, y, _, b = (tensor.detach() for tensor in problem(260, 240))
    y[:, 100:160] = y[:, :60]
    for options in ({"epsilon": 1e-9}, {"divergence": "reverse_kl", "epsilon": 1e-5}):
        with Shuffled(rank) as shuffled:
            own = solve(
                share(x, rank, count), share(y, rank, count), None, share(b, rank, count), group=group, **options
            )
        results = [torch.empty_like(own.g) for _ in range(count)]
        distributed.all_gather(results, own.__getstate__()["problem"]["g"])  # as it is stored: before centring
        assert shuffled.calls and own.converged.all() and all(g.equal(results[0]) for g in results)
        assert_close(own.cost, solve(x, y, None, b, **options).cost, rtol=0.01, atol=0)


def check_no_object_is_exchanged(rank, count, group):
    x, y, _, _ = (share(tensor.detach(), rank, count) for tensor in problem(330, 240))
    loss = FDivSinkhornLoss(debias=True, warm_start=True, group=group)
    with mock.patch.object(distributed, "all_gather_object", wraps=distributed.all_gather_object) as objects:
        loss(x, y), loss(x + 0.001, y)
        assert objects.call_count == 0
        with pytest.raises(ValueError, match="x has NaN"):
            loss(x * torch.nan if rank else x, y)
        assert objects.call_count == 1


def check_triton(rank, count, group):
    x, y, _, _ = (tensor.detach()[0] for tensor in problem(14, 12))
    own, options = share(x, rank, count, 0).clone().requires_grad_(), {"epsilon": 0.01, "tol": 1e-4}
    found = fdiv_sinkhorn_loss(own, share(y, rank, count, 0), group=group, backend="triton", **options)
    expected = fdiv_sinkhorn_loss(x.requires_grad_(), y, backend="torch", **options)
    gradients = torch.autograd.grad(found, own)[0], share(torch.autograd.grad(expected, x)[0], rank, count, 0)
    assert_close((found, gradients[0]), (expected, gradients[1]), rtol=0, atol=1e-4)


AT_THE_DEFAULTS = (
    check_values_and_gradients,
    check_the_accuracy,
    check_warm_starts_under_ddp,
    check_any_order_of_additions,
    check_sparse_plans_take_few_exchanges,
    check_triton,
)
FOR_THREE = check_values_and_gradients, check_the_solution, check_bad_input
FOR_TWO = (
    *FOR_THREE,
    check_shared_coarse_levels,
    check_the_accuracy,
    check_warm_starts_under_ddp,
    check_what_a_step_exchanges,
    check_any_order_of_additions,
    check_no_object_is_exchanged,
    check_sparse_plans_take_few_exchanges,
)


def run(rank, count, store, checks):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.uname().sysname == "Linux" else "lo0"
    patience = datetime.timedelta(seconds=180)
    distributed.init_process_group("gloo", f"file://{store}", timeout=patience, world_size=count, rank=rank)
    for check in checks:
        if check is not check_sparse_plans_take_few_exchanges:
            with mock.patch("fdiv_ot.solver.replication.SHARED_ROWS_PER_COLUMN", 0):  # so that every step is shared
                check(rank, count, distributed.group.WORLD)
        if check in AT_THE_DEFAULTS:
            check(rank, count, distributed.group.WORLD)
    distributed.destroy_process_group()
    print("passed")


def on_ranks(count, folder, checks, **variables):
    code = "from tests.test_ranks import *; run({}, {}, {!r}, {})"
    codes = [code.format(rank, count, str(folder / "store"), checks) for rank in range(count)]
    processes = [python(each, env=os.environ | variables) for each in codes]
    assert [output_of(process).split()[-1] for process in processes] == ["passed"] * count


@pytest.mark.parametrize("count", [2, pytest.param(3, marks=pytest.mark.stress)])
def test_a_sharded_problem(count, tmp_path):
    for divergence in ("chi2", "kl", "reverse_kl"):  # compile here once, not on every rank
        fdiv_sinkhorn_loss(*problem(40, 30), divergence=divergence, tol=1e-9).backward()
    on_ranks(count, tmp_path, "FOR_TWO" if count == 2 else "FOR_THREE")


@pytest.mark.stress
def test_a_sharded_problem_in_tritons_interpreter(tmp_path):
    pytest.importorskip("triton")
    on_ranks(2, tmp_path, "[check_triton]", TRITON_INTERPRET="1")


def test_a_wrong_group():
    with pytest.raises(TypeError, match="group must be"):
        FDivSinkhornLoss(group="world")


@pytest.mark.parametrize(
    ("backend", "of_gpu_inputs", "of_other_inputs"),
    [("undefined", "cuda:1", "cuda"), ("cuda:nccl", "cuda:1", "cuda"), ("nccl", "cuda:1", "cuda")]
    + [("gloo", "cpu", "cpu"), ("cpu:gloo,cuda:nccl", "cpu", "cpu")],
)
def test_a_group_exchanges_on_a_device_that_its_backend_has(backend, of_gpu_inputs, of_other_inputs):
    """torch itself says which devices each backend has on a machine with CUDA."""

    class OnCuda(torch.Tensor):
        device = torch.device("cuda", 1)

    with mock.patch("torch._C._get_accelerator", lambda: OnCuda.device):
        config = repr(distributed.BackendConfig(distributed.Backend(backend)))
    answers = {"get_backend_config": lambda _: config, "get_world_size": lambda _: 2, "get_rank": lambda _: 0}
    with mock.patch.multiple(distributed, **answers):
        found = [str(Group(None)._device(like)) for like in (torch.zeros(1).as_subclass(OnCuda), torch.zeros(1), None)]
    assert found == [of_gpu_inputs, of_other_inputs, of_other_inputs]
