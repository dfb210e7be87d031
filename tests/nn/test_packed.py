"""Packed and unevenly padded batches give each item's own loss and gradient, and only their real points are solved."""

import math
import warnings
from unittest import mock

import pytest
import torch
from torch.nn.utils.rnn import pad_sequence
from torch.testing import assert_close

from fdiv_ot import ConvergenceWarning, FDivSinkhornLoss, fdiv_sinkhorn_loss
from fdiv_ot.solver import driver
from tests.support import exact, half_squared

SIZES = [(30, 20), (900, 700), (1, 5), (33, 40), (25, 600), (31, 18), (28, 22)]


def drawn(sizes=SIZES):
    """Return lists of x, y, a and b."""
    points = [[torch.rand(size[side], 2).double().requires_grad_() for size in sizes] for side in range(2)]
    return *points, *([(0.5 + torch.rand(len(each))).double().requires_grad_() for each in side] for side in points)


def packed(x, y, a, b):
    """Return the keywords of a loss, with the points of all items shuffled together."""
    keywords = {}
    for name, weights_name, points, weights in (("x", "a", x, a), ("y", "b", y, b)):
        index = torch.cat([torch.full((len(cloud),), item) for item, cloud in enumerate(points)])
        order = torch.randperm(len(index))
        keywords |= {name: torch.cat(points)[order], weights_name: torch.cat(weights)[order]}
        keywords[f"{name}_batch"] = index[order]
    return keywords


def padded(x, y, a, b):
    """Return the keywords of a loss, with NaN as padding, some of which comes before the real points."""
    keywords = {
        name: pad_sequence(side, True, math.nan).roll(3, 1) for name, side in zip("xyab", (x, y, a, b), strict=True)
    }
    return keywords | {"x_mask": ~keywords["a"].isnan(), "y_mask": ~keywords["b"].isnan()}


forms = pytest.mark.parametrize("form", [packed, padded])


@forms
@pytest.mark.parametrize("debias", [False, True])
def test_each_item_has_its_own_value_and_gradients(form, debias):
    sides, options = drawn(), {"tol": 2e-6, "debias": debias, "value": "objective"}
    epsilon, scales = 1e-3 * (1 + torch.rand(len(SIZES))), torch.rand(len(SIZES))
    found = fdiv_sinkhorn_loss(**form(*sides), epsilon=epsilon, reduction="none", **options)
    alone = [
        fdiv_sinkhorn_loss(*item, epsilon=each.item(), **options) for *item, each in zip(*sides, epsilon, strict=True)
    ]
    assert_close(found, torch.stack(alone), rtol=1e-5, atol=0)
    leaves = [leaf for side in sides for leaf in side]
    ours, theirs = (torch.autograd.grad((each * scales).sum(), leaves) for each in (found, torch.stack(alone)))
    assert_close(ours, theirs, rtol=1e-3, atol=1e-5)


@forms
def test_the_solver_sees_little_padding(form):
    sizes = [(40, 40)] * 4 + [(1200, 1200)] + [(50, 50)] * 4
    sides = drawn(sizes)
    with mock.patch.object(driver, "Prepared", wraps=driver.Prepared) as prepared:
        loss = FDivSinkhornLoss()(**form(*sides))
    assert [call.args[0].problem.cost.shape for call in prepared.call_args_list] == [(1, 1200, 1200), (8, 50, 50)]
    expected = sum(exact(half_squared(x, y), a.detach(), b.detach()) for x, y, a, b in zip(*sides, strict=True))
    assert loss.item() == pytest.approx(expected / len(sizes), rel=0.05)


@pytest.mark.parametrize("shape", [(20, 2), (3, 20, 2)])
def test_one_packed_side(shape):
    x, y, index = torch.rand(30, 2), torch.rand(shape), torch.tensor([0] * 5 + [1] * 15 + [2] * 10)
    expected = [exact(half_squared(x[index == item], y.expand(3, 20, 2)[item])) for item in range(3)]
    for loss in (
        fdiv_sinkhorn_loss(x, y, x_batch=index, reduction="none"),
        FDivSinkhornLoss(reduction="none")(y, x, y_batch=index),
    ):
        assert loss.tolist() == pytest.approx(expected, rel=0.05)


@forms
def test_empty_items_are_named_or_ignored(form):
    sides = drawn([*SIZES[:3], (0, 4), *SIZES[3:]])
    with pytest.raises(ValueError, match="in item 3.*empty='ignore'"):
        fdiv_sinkhorn_loss(**form(*sides))
    values, mean = (fdiv_sinkhorn_loss(**form(*sides), empty="ignore", reduction=each) for each in ("none", "mean"))
    assert values[3] == 0 and mean.item() == pytest.approx(values.sum().item() / len(SIZES), rel=1e-2)


@forms
def test_messages_number_the_items_as_the_user_does(form):
    x, y, a, b = drawn()
    with pytest.warns(ConvergenceWarning) as caught:
        fdiv_sinkhorn_loss(**form(x, y, a, b), max_iter=1)
    assert any("in item 1:" in str(each.message) for each in caught)
    x[5] = x[5] * math.inf
    with pytest.raises(ValueError, match="x has NaN or inf in item 5"):
        fdiv_sinkhorn_loss(**form(x, y, a, b))
    values = fdiv_sinkhorn_loss(**form(x, y, a, b), check_finite=False, reduction="none")
    assert values.isnan().tolist() == [item == 5 for item in range(len(SIZES))]


def test_each_bucket_has_its_warm_start():
    loss, keywords = FDivSinkhornLoss(warm_start=True), packed(*drawn())
    first = loss(**keywords)
    with mock.patch.object(driver, "from_cold", side_effect=AssertionError):
        assert_close(loss(**keywords), first, rtol=1e-2, atol=0)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"x_mask": torch.ones(6, dtype=torch.bool)}, "cannot be combined with x_mask"),
        ({"x_batch": torch.zeros(6)}, "x_batch must hold integers"),
        ({"y_batch": torch.zeros(5, dtype=torch.int64)}, r"y has shape \(6, 2\), and y_batch \(5,\)"),
        ({"x_batch": torch.arange(6) - 1}, "x_batch has a negative entry"),
        ({"y": torch.rand(1, 6, 2), "y_batch": None}, "the packed side has 2 items"),
        ({"y": torch.rand(6, 3)}, "differ in their last dimension"),
    ],
)
def test_bad_arguments(keywords, message):
    index = torch.arange(6) // 3
    with pytest.raises((TypeError, ValueError), match=message):
        fdiv_sinkhorn_loss(
            **{"x": torch.rand(6, 2), "y": torch.rand(6, 2), "x_batch": index, "y_batch": index} | keywords
        )


def test_indices_in_the_place_of_weights():
    x, y, index = torch.rand(6, 2), torch.rand(6, 2), torch.arange(6) // 3
    with pytest.warns(UserWarning, match="x_batch=.*y_batch="):
        FDivSinkhornLoss()(x, y, index, index)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for counts in index.float(), index + 1, torch.arange(6), torch.tensor([0, 3, 1, 1, 2, 2]):
            FDivSinkhornLoss()(x, y, counts, counts)
