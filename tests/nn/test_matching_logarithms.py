"""`log_assignment` against Sinkhorn's iterations, the conditions of optimality and finite differences."""

import math

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.nn.functional import pad
from torch.testing import assert_close

from fdiv_ot import ConvergenceWarning, FDivMatching
from tests.support import every_divergence

pytestmark = pytest.mark.slow


def sinkhorn(logs, a, b, iterations=600):
    v = torch.zeros_like(b)
    for _ in range(iterations):
        u = a.log() - (logs + v[..., None, :]).logsumexp(-1)
        v = b.log() - (logs + u[..., None]).logsumexp(-2)
    logs = logs + u[..., None] + v[..., None, :]
    assert (logs.exp().sum(-1) / a - 1).abs().max() < 1e-9
    return logs


def masses(n, m, dustbin):
    a, b = ([1] * n + [m], [1] * m + [n]) if dustbin else ([min(m / n, 1)] * n, [min(n / m, 1)] * m)
    return torch.tensor(a, dtype=torch.float64), torch.tensor(b, dtype=torch.float64)


def sinkhorn_with_bins(scores, dustbin):
    border = pad(torch.zeros_like(scores), (0, 1, 0, 1), value=1).double()
    return sinkhorn(pad(scores, (0, 1, 0, 1)) + dustbin * border, *masses(*scores.shape[-2:], True))


def worst_cut(logs, a, b):
    """Return the largest log-ratio, over all sets of points, of the mass that leaves a set to that which enters it."""
    inside = (torch.arange(2 ** sum(logs.shape))[:, None] >> torch.arange(sum(logs.shape)) & 1).bool()
    rows, columns = inside.split(logs.shape, 1)
    supply = (rows.double() @ a - columns.double() @ b).round(decimals=9)
    leaving = logs.where(rows[..., None] & ~columns[:, None], -math.inf).logsumexp((1, 2))
    entering = logs.where(~rows[..., None] & columns[:, None], -math.inf).logsumexp((1, 2))
    gaps = leaving.logaddexp((-supply).relu().log()) - entering.logaddexp(supply.relu().log())
    return gaps.nan_to_num(0).abs().max()


@pytest.mark.parametrize("dtype, tol", [(torch.float32, 1e-3), (torch.float64, 1e-8)])
@pytest.mark.parametrize("dustbin", [None, 0.7])
def test_values_and_gradients_are_sinkhorns(dustbin, dtype, tol):
    layer, scores = FDivMatching("kl", 1.0, dustbin=dustbin, tol=tol).to(dtype), 2 * torch.randn(2, 30, 24, dtype=dtype)
    scores[:, 3] -= 150
    scores[0, :9, :5] = -math.inf
    inputs = [scores.requires_grad_(), *layer.parameters()]
    found = layer.log_assignment(scores)
    wanted = sinkhorn_with_bins(*inputs) if dustbin else sinkhorn(scores.double(), *masses(30, 24, False))
    assert_close(found, wanted.to(dtype), atol=tol, rtol=0)
    weights = torch.randn_like(found) * found.isfinite()
    assert_close(*(torch.autograd.grad(logs, inputs, weights) for logs in (found, wanted)), atol=tol, rtol=tol)


@pytest.mark.parametrize("score", [15.0, 140.0, 900.0])
def test_a_known_answer_with_very_negative_logarithms(score):
    """By symmetry each bin entry is s, with s² = corner · match · e^(1 - score)."""
    scores = torch.tensor([[score, -score], [-score, score]], requires_grad=True)
    logs = FDivMatching("kl", 1.0, dustbin=1.0).log_assignment(scores)
    side = (math.log(2) + 1 - score) / 2
    wanted = torch.tensor([[0, -2 * score, side], [-2 * score, 0, side], [side, side, math.log(2)]])
    assert_close(logs, wanted, atol=3e-3, rtol=0)
    assert_close(torch.autograd.grad(logs[0, 1], scores)[0], torch.tensor([[-0.5, 1], [0, -0.5]]), atol=1e-3, rtol=0)


@pytest.mark.parametrize("divergence", ["kl", "js", "hellinger"])
@pytest.mark.parametrize("dustbin", [None, -20.0, 1.0])
def test_every_cut_is_balanced_where_sinkhorn_would_never_converge(divergence, dustbin):
    layer = FDivMatching(divergence, 1.0, dustbin=dustbin, backend="auto" if divergence == "kl" else "torch")
    for scale, m in ((20, 4), (20, 5), (400, 4)):
        scores = scale * torch.randn(4, m, dtype=torch.float64)
        logs = layer.log_assignment(scores).detach()
        assert logs.isfinite().all() and worst_cut(logs, *masses(4, m, dustbin)) < 2e-3
        if divergence == "kl":
            assert (logs[:4, :m] - scores).diff(dim=0).diff(dim=1).abs().max() < 1e-9


@every_divergence
def test_it_is_the_logarithm_of_the_assignment_with_true_derivatives(divergence):
    layer = FDivMatching(divergence, dustbin=0.1, tol=1e-11, backend="torch").double()
    scores, mask = torch.randn(2, 3, 4, dtype=torch.float64), torch.tensor([[True] * 4, [True, False, True, True]])
    scores[1, :, 1] = math.nan
    logs = layer.log_assignment(scores, y_mask=mask)
    assert_close(logs[:, :3, :4].exp(), layer(scores, y_mask=mask))
    assert_close(logs[1][:, [0, 2, 3, 4]].exp(), layer.log_assignment(scores[1][:, mask[1]]).exp())
    assert logs[1, :, 1].isneginf().all()

    def firm(scores, _):
        return layer.log_assignment(scores, y_mask=mask)[logs > -20]

    inputs = scores.nan_to_num().requires_grad_(), layer.dustbin
    assert gradcheck(firm, inputs, fast_mode=True, eps=1e-5, atol=1e-5, rtol=1e-4)
    if divergence in ("kl", "js"):
        assert gradgradcheck(firm, inputs, fast_mode=True, eps=1e-5, atol=1e-5, rtol=1e-4)


def test_gradients_of_very_negative_logarithms_are_the_finite_differences():
    scores = (100 * torch.randn(12, 12, dtype=torch.float64)).requires_grad_()
    layer = FDivMatching("kl", 1.0, dustbin=1.0, tol=1e-9)
    assert gradcheck(layer.log_assignment, scores, fast_mode=True, eps=1e-4, atol=1e-5, rtol=1e-4)


def test_pairs_that_no_coupling_can_use_are_exact_zeros():
    scores = torch.randn(4, 4).where(torch.ones(4, 4).triu().bool(), -math.inf).requires_grad_()
    logs = FDivMatching("kl", 1.0).log_assignment(scores)
    assert_close(logs, torch.eye(4).log(), atol=1e-4, rtol=0)
    assert torch.autograd.grad(logs, scores, torch.ones(4, 4))[0].abs().max() < 1e-4


def test_it_warns_if_it_does_not_converge():
    with pytest.warns(ConvergenceWarning) as caught:
        FDivMatching("kl", 1.0, max_iter=1).log_assignment(200 * torch.randn(20, 20))
    assert any("log_assignment did not converge" in str(warning.message) for warning in caught)


def test_transforms_and_non_finite_items():
    layer, scores = FDivMatching("kl", dustbin=0.0, check_finite=False), torch.randn(2, 5, 4, requires_grad=True)
    (wanted,) = torch.autograd.grad(layer.log_assignment(scores)[0, 1, 2], scores)
    assert_close(torch.func.grad(lambda scores: layer.log_assignment(scores)[0, 1, 2])(scores), wanted)
    with torch.inference_mode():
        logs = layer.log_assignment(scores * torch.tensor([1, math.nan])[:, None, None])
    assert logs[0].isfinite().all() and logs[1].isnan().all()
