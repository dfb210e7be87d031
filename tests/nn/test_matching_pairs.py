"""`assign` against SciPy, `threshold`, and items without points."""

import math

import pytest
import torch
from scipy.optimize import linear_sum_assignment
from torch.nn.functional import pad
from torch.testing import assert_close

from fdiv_ot import FDivMatching
from fdiv_ot.assignment.tuning import DENSE_POINTS

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True, params=[DENSE_POINTS, 0], ids=["dense if small", "candidate lists"])
def method(request, monkeypatch):
    monkeypatch.setattr("fdiv_ot.problems.matching.exact.DENSE_POINTS", request.param)


def best_total(scores, dustbin):
    gains = scores if dustbin is None else (scores - dustbin).clamp_min(0)
    return gains[linear_sum_assignment(gains.numpy(), maximize=True)].sum().item()


@pytest.mark.parametrize("dustbin", [None, 0.5])
@pytest.mark.parametrize("n, m", [(1, 1), (1, 6), (30, 30), (17, 45), (60, 28)])
@pytest.mark.parametrize("kind", ["plain", "tied", "forbidden", "masked"])
def test_assign_agrees_with_scipy(kind, n, m, dustbin):
    scores, x_mask, y_mask = 2 * torch.randn(3, n, m).double(), torch.ones(3, n).bool(), torch.ones(3, m).bool()
    if kind == "tied":
        scores = scores.round() / 2
    if kind == "forbidden":
        scores[(torch.rand(3, n, m) < 0.5) & ~torch.eye(n, m).bool()] = -math.inf
    if kind == "masked":
        x_mask[:, 1:], y_mask[:, 1:] = torch.rand(3, n - 1) < 0.7, torch.rand(3, m - 1) < 0.7
        scores[~(x_mask[..., None] & y_mask[:, None])] = math.nan
    pairs, confidence = FDivMatching(dustbin=dustbin).assign(scores, x_mask=x_mask, y_mask=y_mask)
    assert pairs.tolist() == sorted(pairs.tolist()) and ((confidence >= 0) & (confidence <= 1)).all()
    alone = FDivMatching(dustbin=dustbin).assign(scores, x_mask=x_mask, y_mask=y_mask, confidence=False)
    assert alone.confidence is None and torch.equal(alone.pairs, pairs)
    for item in range(3):
        rows, columns = pairs[pairs[:, 0] == item, 1:].T
        real, gains = scores[item][x_mask[item]][:, y_mask[item]], scores[item, rows, columns] - (dustbin or 0)
        assert len(rows.unique()) == len(columns.unique()) == len(rows)
        assert len(rows) == min(real.shape) if dustbin is None else (gains > 0).all()
        assert gains.sum().item() == pytest.approx(best_total(real, dustbin))


@pytest.mark.parametrize("dustbin", [None, -1.0])
def test_assign_finds_one_of_each_repeated_keypoint(dustbin):
    y = 5 * torch.randn(10, 8)
    scores = -torch.cdist(y.repeat(3, 1), y)
    pairs, confidence = FDivMatching(dustbin=dustbin).assign(scores)
    assert sorted(pairs[:, 1].tolist()) == list(range(10)) and (pairs[:, 0] % 10 == pairs[:, 1]).all()
    assert confidence.tolist() == pytest.approx([1 if dustbin is None else 1 / 3] * 10, abs=0.01)


def test_assign_names_faults_without_confidence_too():
    scores = torch.rand(2, 3, 4, 5)
    assert (
        FDivMatching().assign(scores, confidence=False).pairs.tolist() == FDivMatching().assign(scores).pairs.tolist()
    )
    scores[1, 2, 0, 0] = math.nan
    with pytest.raises(ValueError, match=r"NaN.*item \(1, 2\)"):
        FDivMatching().assign(scores, confidence=False)
    assert len(FDivMatching(check_finite=False).assign(scores, confidence=False).pairs) == 5 * 4
    with pytest.raises(ValueError, match="y_mask is all False"):
        FDivMatching().assign(scores[0], y_mask=torch.zeros(5, dtype=torch.bool), confidence=False)
    with pytest.raises(TypeError, match="confidence cannot be"):
        FDivMatching().assign(scores[0], confidence=0.5)


def test_assign_needs_only_a_matching():
    scores = torch.tensor([[1, -math.inf, 3], [2, -math.inf, 5]])
    for divergence in ("chi2", "reverse_kl"):
        assert FDivMatching(divergence, backend="torch").assign(scores).pairs.tolist() == [[0, 0], [1, 2]]
    scores[:, 0] = -math.inf
    with pytest.raises(ValueError, match="assign.*no one-to-one assignment.*Allow more pairs"):
        FDivMatching().assign(scores)


def test_threshold_drops_the_less_confident():
    layer, scores = FDivMatching("kl", 1.0, dustbin=-1.0), 3 * torch.randn(2, 20, 20)
    every, firm = layer.matches(scores), layer.matches(scores, threshold=0.6)
    assert 0 < len(firm.pairs) < len(every.pairs)
    assert firm.pairs.tolist() == (layer(scores) >= 0.6).nonzero().tolist()
    for threshold, error in ((20, ValueError), (math.nan, ValueError), (None, TypeError)):
        with pytest.raises(error, match="threshold"):
            layer.matches(scores, threshold=threshold)


@pytest.mark.parametrize("divergence, backend", [("chi2", "numba"), ("kl", "numba"), ("reverse_kl", "torch")])
def test_an_item_without_points_on_a_side_is_all_unmatched(divergence, backend):
    layer, scores = FDivMatching(divergence, dustbin=0.3, tol=1e-7, backend=backend), torch.randn(4, 3, 5).double()
    scores[1:] = math.nan
    x_mask, y_mask = torch.tensor([[1, 0, 1, 0], [1, 1, 0, 0]]).bool()[..., None]
    masks, target = {"x_mask": x_mask.expand(4, 3), "y_mask": y_mask.expand(4, 5)}, torch.full((3,), -1)
    assignment, logs = layer(scores.requires_grad_(), **masks), layer.log_assignment(scores, **masks)
    loss = layer.loss(scores, target, reduction="none", **masks)

    unmatched = torch.zeros(3, 4, 6).double()
    unmatched[0, 3, :5] = unmatched[1, :3, 5] = 1
    assert_close(logs, torch.cat([layer.log_assignment(scores[:1]), unmatched.log()]), atol=1e-5, rtol=0)
    assert_close(assignment, pad(layer(scores[:1]), (0, 0, 0, 0, 0, 3)), atol=1e-5, rtol=0)
    assert_close(loss, pad(layer.loss(scores[0], target)[None], (0, 3)))
    for method in (layer.matches, layer.assign):
        assert method(scores, **masks).pairs.tolist() == method(scores[:1]).pairs.tolist()
    total = assignment.square().sum() + loss.sum() + logs.clamp_min(-9).sum()
    gradient, of_dustbin = torch.autograd.grad(total, (scores, layer.dustbin))
    assert gradient[0].isfinite().all() and of_dustbin.isfinite() and not gradient[1:].any()


@pytest.mark.parametrize("divergence", ["chi2", "kl"])
@pytest.mark.parametrize("n, m", [(0, 3), (3, 0), (0, 0)])
def test_a_side_may_have_size_zero(divergence, n, m):
    layer, scores = FDivMatching(divergence, dustbin=0.3), torch.zeros(2, n, m, requires_grad=True)
    masks = {"x_mask": torch.ones(2, n).bool(), "y_mask": torch.ones(m).bool()}
    unmatched = pad(torch.zeros(2, n, m), (0, 1, 0, 1), value=1)
    unmatched[:, n, m] = 0
    logs, loss = layer.log_assignment(scores, **masks), layer.loss(scores, torch.full((2, n), -1), **masks)
    assert_close(logs.exp(), unmatched)
    assert layer(scores).shape == scores.shape and loss == 0
    assert layer.matches(scores).pairs.shape == layer.assign(scores).pairs.shape == (0, 3)
    (loss + logs.exp().sum() + layer(scores).sum()).backward()
    assert layer.dustbin.grad.abs() < 1e-6
    with pytest.raises(ValueError, match="scores is empty"):
        FDivMatching()(scores)
