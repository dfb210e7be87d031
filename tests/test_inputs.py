"""NumPy arrays and lists in the place of tensors, and an ε for each item."""

import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from fdiv_ot import FDivMatching, FDivSinkhornLoss, c_transform, fdiv_sinkhorn_loss, solve, solve_cost
from fdiv_ot.frontend import chunks
from tests.support import clouds, half_squared, weights


def read_only_and_reversed(tensor):
    array = tensor.numpy()[::-1].copy()[::-1]
    array.flags.writeable = False
    return array


def big_endian(tensor):
    return tensor.numpy().astype(tensor.numpy().dtype.newbyteorder(">"))


@pytest.mark.parametrize("convert", [torch.Tensor.numpy, torch.Tensor.tolist, read_only_and_reversed, big_endian])
def test_every_entry_point_gives_the_tensors_result(convert):
    (x, y), a, mask = clouds(9, 7, dtype=torch.float32), weights(9).float(), torch.arange(7) > 0
    costs, solution = half_squared(x, y), solve(x, y)
    for function, arguments in [
        (lambda x, y, a, mask: solve(x, y, a=a, y_mask=mask).cost, (x, y, a, mask)),
        (lambda x, y, a, mask: FDivSinkhornLoss()(x, y, a, y_mask=mask), (x, y, a, mask)),
        (lambda x, y: FDivSinkhornLoss().solve(x, y).cost, (x, y)),
        (lambda x, y, index: fdiv_sinkhorn_loss(x, y, x_batch=index), (x, y, torch.arange(9) // 5)),
        (lambda C, a: solve_cost(C, a).cost, (costs, a)),
        (lambda g, C: c_transform(g, C, epsilon=0.1, backend="torch"), (y[:, 0], costs)),
        (FDivMatching(), (costs,)),
        (lambda scores: FDivMatching().assign(scores).pairs, (costs,)),
        (solution.apply, (y,)),
        (solution.barycentric_map, (x,)),
    ]:
        assert_close(function(*map(convert, arguments)), function(*arguments), rtol=0, atol=0)


def test_dtypes():
    x, y = np.array([[0], [200]], np.uint8), np.array([[100], [250]], np.uint16)
    assert solve(x, y, cost="euclidean").cost.item() == pytest.approx(75, rel=0.05)
    assert solve([[0.1]], [[0.3]]).cost.dtype == torch.float32
    assert solve([[0.1]], np.array([[0.3]])).cost.item() == pytest.approx(0.02, rel=1e-12)


def test_a_list_of_equal_clouds_keeps_its_gradients():
    x, y = [torch.rand(5, 2, requires_grad=True) for _ in range(3)], torch.rand(4, 2)
    of_list, of_tensor = (torch.autograd.grad(fdiv_sinkhorn_loss(each, y), x) for each in (x, torch.stack(x)))
    assert_close(of_list, of_tensor)


def test_what_cannot_be_converted():
    y = np.ones((4, 2))
    with pytest.raises(TypeError, match="x is a list of clouds"):
        solve([np.ones((3, 2)), np.ones((5, 2))], y)
    with pytest.raises(TypeError, match="x is a masked array"):
        solve(np.ma.masked_less(np.eye(2), 0.5), y)


@pytest.mark.parametrize("chunk_points", [chunks.CHUNK_POINTS, 40])
def test_an_epsilon_for_each_item(monkeypatch, request, chunk_points):
    if chunk_points < chunks.CHUNK_POINTS:
        request.getfixturevalue("general_way")
    monkeypatch.setattr(chunks, "CHUNK_POINTS", chunk_points)
    (x, y), epsilon = clouds(12, 10, batch=(2, 3)), torch.tensor([0.001, 0.01, 0.1], dtype=torch.float64)
    solution = solve(x, y, epsilon=epsilon)
    losses = FDivSinkhornLoss(epsilon=epsilon, debias=True, reduction="none")(x, y)
    assert_close(pickle.loads(pickle.dumps(solution)).plan, solution.plan)
    for k, each in enumerate(epsilon.tolist()):
        assert_close(solution.cost[:, k], solve(x[:, k], y[:, k], epsilon=each).cost)
        alone = fdiv_sinkhorn_loss(x[:, k], y[:, k], epsilon=each, debias=True, reduction="none")
        assert_close(losses[:, k], alone, rtol=0.01, atol=0)
        assert_close(FDivMatching(epsilon=epsilon)(x)[:, k], FDivMatching(epsilon=each)(x[:, k]))


def test_a_solutions_epsilon_can_be_passed_back():
    x, y = clouds(40, 30, batch=(3,))
    first = solve(x * torch.tensor([1, 3, 9])[:, None, None], y)
    again = solve(x * torch.tensor([1, 3, 9])[:, None, None], y, epsilon=first.epsilon)
    assert torch.equal(again.epsilon, first.epsilon) and "tensor(" in repr(FDivSinkhornLoss(epsilon=first.epsilon))
    assert_close(again.cost, first.cost, rtol=0.01, atol=0)


@pytest.mark.slow
def test_an_epsilon_for_each_item_in_a_whole_graph():
    (x, y), epsilon = clouds(12, 10, batch=(3,)), torch.tensor([0.001, 0.01, 0.1])
    loss = FDivSinkhornLoss(epsilon=epsilon, reduction="none")
    assert_close(torch.compile(loss, fullgraph=True, backend="aot_eager")(x, y), loss(x, y))
    with pytest.raises(NotImplementedError, match="vmap"):
        torch.vmap(lambda x, y, epsilon: fdiv_sinkhorn_loss(x, y, epsilon=epsilon))(x, y, epsilon)
