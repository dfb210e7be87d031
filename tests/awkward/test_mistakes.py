"""Habits from other libraries get a message that names them, and empty items can be ignored."""

import gc
import math

import pytest
import torch

from fdiv_ot import FDivSinkhornLoss, fdiv_sinkhorn_loss, solve, solve_cost
from fdiv_ot.frontend import chunks

pytestmark = pytest.mark.slow

ENTRIES = pytest.mark.parametrize("entry", [FDivSinkhornLoss(), fdiv_sinkhorn_loss, solve])


@pytest.mark.parametrize("entry", [FDivSinkhornLoss(), solve, solve_cost])
@pytest.mark.parametrize(("batch", "n", "m"), [((), 5, 7), ((), 5, 5), ((3,), 5, 7), ((3,), 5, 5)])
@pytest.mark.parametrize("convert", [torch.Tensor.clone, torch.Tensor.numpy])
def test_pots_argument_order(entry, batch, n, m, convert):
    arguments = torch.ones(*batch, n) / n, torch.ones(*batch, m) / m, torch.rand(*batch, n, m)
    with pytest.raises((TypeError, ValueError), match=r"POT's \(a, b, C\).*solve_cost\(C, a, b\)"):
        entry(*map(convert, arguments))


@ENTRIES
@pytest.mark.parametrize(("batch", "column"), [((), ()), ((3,), ()), ((), (1,)), ((3,), (1,))])
@pytest.mark.parametrize(("n", "m", "d"), [(5, 7, 2), (5, 5, 5)])
def test_the_argument_order_of_geomloss(entry, batch, column, n, m, d):
    a, b = (torch.ones(*batch, count, *column) / count for count in (n, m))
    with pytest.raises(ValueError, match=r"GeomLoss's \(a, x, b, y\).*\(x, y, a, b\)"):
        entry(a, torch.rand(*batch, n, d), b, torch.rand(*batch, m, d))


@ENTRIES
@pytest.mark.parametrize("name", ["x", "y"])
def test_ragged_clouds_get_the_lines_that_pad_them(entry, name):
    clouds, other = [torch.rand(4, 2), torch.rand(6, 2)], torch.rand(5, 2)
    with pytest.raises(TypeError, match=f"{name} is a list of clouds") as caught:
        entry(**{"x": other, "y": other, name: clouds})
    scope = {"torch": torch, "clouds": clouds}
    for line in str(caught.value).splitlines()[1:]:
        exec(line.strip(), scope)
    padded = solve(**{"x": other, "y": other, name: scope[name], f"{name}_mask": scope[f"{name}_mask"]})
    alone = [solve(**{"x": other, "y": other, name: cloud}).cost for cloud in clouds]
    torch.testing.assert_close(padded.cost, torch.stack(alone), rtol=0.01, atol=0)


@pytest.mark.parametrize("m", [6, 8])
def test_a_cost_that_ignores_its_arguments_cannot_debias(m):
    x, y = torch.rand(6, 2), torch.rand(m, 2)
    matrix = torch.cdist(x, y)
    assert fdiv_sinkhorn_loss(x, y, cost=lambda *_: matrix) > 0
    with pytest.raises(ValueError, match="cost ignores its arguments"):
        fdiv_sinkhorn_loss(x, y, cost=lambda *_: matrix, debias=True)


def test_equal_matrices_alone_are_no_mistake():
    x = torch.rand(6, 2)
    assert fdiv_sinkhorn_loss(x, x.clone(), cost=torch.cdist, debias=True, epsilon=0.1) == 0
    assert fdiv_sinkhorn_loss(x, x + 1, cost=lambda x, y: 0 * torch.cdist(x, y), debias=True) == 0


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize(
    "options", [{}, {"debias": True}, {"unbalanced": 1.0}, {"cost": torch.cdist}, {"gradient": "implicit"}, "pieces"]
)
def test_empty_items_are_ignored(reduction, options, monkeypatch):
    if options == "pieces":
        options = monkeypatch.setattr(chunks, "CHUNK_POINTS", 100) or {}
    x, y, b, mask = torch.rand(4, 40, 2), torch.rand(4, 7, 2), torch.rand(4, 7) + 0.1, torch.rand(4, 40) < 0.8
    mask[1], x[1], b[2] = False, math.nan, 0
    inputs, kept = [tensor.requires_grad_() for tensor in (x, y, b)], [0, 3]
    settings = {"epsilon": 0.05, "tol": 1e-6, "reduction": reduction, **options}
    with pytest.raises(ValueError, match="x_mask is all False in item 1.*empty='ignore'"):
        fdiv_sinkhorn_loss(x, y, None, b, x_mask=mask, **settings)
    found = FDivSinkhornLoss(empty="ignore", **settings)(x, y, None, b, x_mask=mask)
    expected = fdiv_sinkhorn_loss(x[kept], y[kept], None, b[kept], x_mask=mask[kept], **settings)
    expected = torch.zeros(4).index_put((torch.tensor(kept),), expected) if reduction == "none" else expected
    gradients = [torch.autograd.grad(value.sum(), inputs) for value in (found, expected)]
    torch.testing.assert_close((found, gradients[0]), (expected, gradients[1]))


@pytest.mark.parametrize("n", [0, 3])
def test_a_batch_of_only_empty_items_gives_zero(n):
    x, y = torch.rand(2, n, 2, requires_grad=True), torch.rand(2, 4, 2, requires_grad=True)
    value = fdiv_sinkhorn_loss(x, y, torch.zeros(n), empty="ignore")
    assert value == 0
    assert not any(gradient.any() for gradient in torch.autograd.grad(value, (x, y)))


def test_empty_items_under_vmap():
    x, y, mask = torch.rand(2, 3, 6, 2), torch.rand(5, 2), torch.tensor([[[1], [0], [1]], [[0], [0], [1]]]).bool()
    loss, mask = FDivSinkhornLoss(empty="ignore"), mask.expand(2, 3, 6)
    found = torch.vmap(lambda x, mask: loss(x, y, x_mask=mask))(x, mask)
    torch.testing.assert_close(found, torch.stack([loss(x[0, ::2], y), loss(x[1, 2], y)]))


@pytest.mark.parametrize("options", [{}, {"gradient": "implicit"}, {"debias": True}])
def test_a_kept_loss_lets_go_of_its_cost_matrix(options):
    def matrices():
        return sum(type(each) is torch.Tensor and each.shape[-2:] == (31, 29) for each in gc.get_objects())

    x, y = torch.rand(31, 2, requires_grad=True), torch.rand(29, 2)
    value = fdiv_sinkhorn_loss(x, y, cost=torch.cdist, **options)
    first = torch.autograd.grad(value, x, retain_graph=True)[0]
    assert matrices() > 0
    value.backward()
    assert matrices() == 0
    torch.testing.assert_close(x.grad, first)
    with pytest.raises(RuntimeError, match="backward through the graph a second time"):
        value.backward()


@pytest.mark.parametrize("options", [{"unbalanced": ()}, {"epsilon": True}, {"unbalanced": (1, None)}])
def test_bad_options_are_refused_under_vmap_too(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        torch.vmap(lambda x: fdiv_sinkhorn_loss(x, x, **options))(torch.rand(2, 3, 2))
