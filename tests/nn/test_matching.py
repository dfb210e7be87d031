import math

import pytest
import torch
from scipy.optimize import linear_sum_assignment
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call
from torch.testing import assert_close

from fdiv_ot import FDivMatching
from tests.support import every_backend, some_solvers

pytestmark = pytest.mark.slow


@some_solvers
def test_sharp_scores_give_the_optimal_assignment(options):
    scores = torch.randn(12, 12)
    rows, columns = linear_sum_assignment(scores.numpy(), maximize=True)
    layer = FDivMatching(**options)
    assert layer.matches(1000 * scores).pairs.T.tolist() == [rows.tolist(), columns.tolist()]
    assert layer(1000 * scores)[rows, columns].min() > 0.9


@some_solvers
def test_the_dustbin_takes_what_scores_below_it(options):
    scores = torch.full((4, 5), -30.0)
    scores[0, 3], scores[2, 1], scores[1] = 30, 30, -math.inf if options["divergence"] in ("chi2", "kl") else -30
    layer = FDivMatching(dustbin=0.0, **options)
    pairs, confidence = layer.matches(scores)
    assert pairs.tolist() == [[0, 3], [2, 1]] and confidence.min() > 0.5
    assert_close(layer(scores)[pairs.unbind(1)], confidence)
    assert layer(scores)[1].sum() < 0.2


@every_backend
@pytest.mark.parametrize("dustbin", [None, 0.2])
def test_padding_changes_nothing(backend, dustbin):
    layer, scores = FDivMatching(dustbin=dustbin, tol=1e-10, backend=backend), torch.randn(4, 4, dtype=torch.float64)
    padded, target = torch.full((2, 6, 5), math.nan, dtype=torch.float64), torch.tensor([2, 0, 1, 3, 99, -7])
    padded[:, :4, :4] = scores
    masks = {"x_mask": torch.arange(6) < 4, "y_mask": torch.arange(5) < 4}
    assignment, loss = layer(padded.requires_grad_(), **masks), layer.loss(padded, target, **masks)
    assert_close(assignment[1], torch.nn.functional.pad(layer(scores), (0, 1, 0, 2)))
    assert_close(loss, layer.loss(scores, target[:4]))
    (gradient,) = torch.autograd.grad(loss + assignment.square().sum(), padded)
    assert gradient.isfinite().all() and not gradient[:, 4:].any() and not gradient[..., 4:].any()


def test_without_a_dustbin_the_larger_set_shares():
    assignment = FDivMatching(tol=1e-10)(torch.randn(3, 6, dtype=torch.float64))
    assert assignment.sum(1).tolist() == pytest.approx([1] * 3)
    assert assignment.sum(0).tolist() == pytest.approx([0.5] * 6)


@some_solvers
def test_derivatives_in_scores_and_dustbin(options):
    layer, target = FDivMatching(dustbin=0.0, tol=1e-13, **options).double(), torch.tensor([[1, -1, 0], [3, 2, -1]])
    inputs = torch.randn(2, 3, 4, dtype=torch.float64, requires_grad=True), layer.dustbin

    def assignment(scores, dustbin):
        return functional_call(layer, {"dustbin": dustbin}, scores)

    assert gradcheck(assignment, inputs, fast_mode=True, eps=1e-5, atol=1e-7, rtol=1e-5)
    assert gradgradcheck(assignment, inputs, fast_mode=True, eps=1e-5, atol=1e-7, rtol=1e-5)
    assert gradcheck(
        lambda scores, _: layer.loss(scores, target), inputs, fast_mode=True, eps=1e-5, atol=1e-7, rtol=1e-5
    )


@some_solvers
def test_descending_the_loss_learns_the_target(options):
    layer, target = FDivMatching(dustbin=0.0, **options), torch.tensor([4, -1, 0, 2, -1])
    scores = torch.randn(5, 6, requires_grad=True)
    optimiser, losses = torch.optim.Adam([scores, layer.dustbin], 0.5), []
    for _ in range(20):
        optimiser.zero_grad()
        losses.append(layer.loss(scores, target))
        losses[-1].backward()
        optimiser.step()
    assert min(losses) >= -1e-6 and losses[-1] < losses[0]
    assert layer.matches(scores).pairs.tolist() == [[0, 4], [2, 0], [3, 2]]


@pytest.mark.parametrize(
    "dustbin, target, message",
    [
        (0.0, [0, 0, 1], "twice"),
        (0.0, [0, 1, 3], "out of range"),
        (0.0, [0, 1], "shape"),
        (None, [0, 1, -1], "dustbin"),
    ],
)
def test_bad_targets(dustbin, target, message):
    with pytest.raises(ValueError, match=f"target.*{message}"):
        FDivMatching(dustbin=dustbin).loss(torch.randn(3, 3), torch.tensor(target))
