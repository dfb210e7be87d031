"""The functions of docs/recipes.md, taken from the page itself, against the original methods."""

import numpy as np
import ot
import pytest
import torch
from pytest import approx
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from sklearn.datasets import load_digits, load_sample_images
from sklearn.model_selection import LeaveOneOut, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from torch.nn.functional import normalize
from torch.testing import assert_close

from fdiv_ot import FDivMatching
from tests.nn.test_matching_logarithms import sinkhorn_with_bins
from tests.support import ROOT
from tests.test_docs import blocks

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def page():
    torch.manual_seed(0)
    scope = {}
    for block in blocks(ROOT / "docs" / "recipes.md"):
        exec(block, scope)
    return scope


@pytest.fixture(scope="module")
def digits():
    return torch.tensor(load_digits().images) / 16


def test_superglue(page):
    layer, scores = FDivMatching("kl", 1.0, dustbin=1.0), (3 * torch.randn(2, 4, 5)).requires_grad_()
    loss = page["superglue_loss"](layer, scores, torch.tensor([[2, 0, -1, 4], [-1, -1, 1, 3]]))
    logs = sinkhorn_with_bins(scores, layer.dustbin)
    truths = [(0, 2), (1, 0), (3, 4), (2, 5), (4, 1), (4, 3)], [(2, 1), (3, 3), (0, 5), (1, 5), (4, 0), (4, 2), (4, 4)]
    wanted = -sum(logs[item][pair] for item, truth in enumerate(truths) for pair in truth) / 2
    assert loss.item() == approx(wanted.item(), rel=1e-4)
    assert_close(*(torch.autograd.grad(each, (scores, layer.dustbin)) for each in (loss, wanted)), atol=1e-3, rtol=0)

    inner = logs[:, :-1, :-1]
    mutual = (inner == inner.amax(1, True)) & (inner == inner.amax(2, True)) & (inner.exp() > 0.5)
    assert mutual.any() and layer.matches(scores, threshold=0.5).pairs.tolist() == mutual.nonzero().tolist()


def test_flow_matching(page, digits):
    images, t = digits[:48, None], torch.rand(48).double()
    noise = torch.randn_like(images)
    partners = images[ot.emd([], [], cdist(noise.flatten(1), images.flatten(1), "sqeuclidean")).argmax(1)]
    inputs, velocity = page["flow_matching_batch"](noise, images, t)
    assert_close(velocity, partners - noise)
    assert_close(inputs, noise + t[:, None, None, None] * velocity)


def test_shape_metrics(page):
    shapes = torch.randn(11, 40, 3).double() * (0.3 + torch.rand(11, 1, 3))
    costs = [[cdist(x, y) for y in shapes] for x in shapes]
    table = np.array([[cost[linear_sum_assignment(cost)].mean() for cost in row] for row in costs])
    assert page["emd_table"](shapes[:6], shapes[6:]).numpy() == approx(table[:6, 6:], rel=1e-12)

    nearest = KNeighborsClassifier(1, metric="precomputed")
    wanted = {
        "MMD": np.mean([min(table[:6, reference]) for reference in range(6, 11)]),
        "coverage": len({np.argmin(table[generated, 6:]) for generated in range(6)}) / 5,
        "1-NNA": cross_val_score(nearest, table, np.arange(11) < 6, cv=LeaveOneOut()).mean(),
    }
    assert page["shape_metrics"](shapes[:6], shapes[6:]) == approx(wanted)


def test_colour_transfer(page):
    image, palette = (torch.tensor(photo[::43, ::64] / 255) for photo in load_sample_images().images)
    source, target = (photo.flatten(0, 1).numpy() for photo in (image, palette))

    def distances(peer, **options):
        wanted = peer.fit(Xs=source, Xt=target).transform(Xs=source)
        return np.linalg.norm(page["recoloured"](image, palette, **options).flatten(0, 1).numpy() - wanted, axis=1)

    blurred = ot.da.SinkhornTransport(reg_e=0.05, method="sinkhorn_log", tol=1e-9)
    assert distances(blurred, divergence="kl", cost="sqeuclidean", epsilon=0.05, tol=1e-8).max() < 1e-6
    assert distances(ot.da.EMDTransport(), epsilon=1e-8, tol=1e-6).mean() < 1 / 255


def test_density_loss(page, digits):
    predicted, target, epsilon = (digits[0, :, 1:] + 0.05).requires_grad_(), digits[1, :, 1:], 10.0
    loss = page["density_loss"](predicted[None], target[None])
    p, grid, marked = predicted / predicted.sum(), np.argwhere(np.ones((8, 7))), np.argwhere(target.numpy())
    a, b = p.detach().flatten().numpy(), (target[target > 0] / target.sum()).numpy()
    cost = cdist(grid, marked, "sqeuclidean")
    assert loss.item() == approx(ot.solve(cost, a, b, reg=epsilon, tol=1e-12).value, rel=1e-5)

    potential = epsilon * np.log(ot.sinkhorn(a, b, cost, epsilon, stopThr=1e-12, log=True)[1]["u"])
    of_dm_count = (potential - potential @ a) / predicted.sum().item()
    (gradient,) = torch.autograd.grad(loss + epsilon * p.xlogy(p).sum(), predicted)
    assert gradient.flatten().numpy() == approx(of_dm_count, abs=1e-3 * abs(of_dm_count).max())


@pytest.mark.parametrize("lengths", [(30, 45), (1, 8), (12, 12)])
def test_word_movers_distance(page, lengths):
    vectors, documents = torch.randn(40, 50).double(), [torch.randint(40, (length,)) for length in lengths]
    unit = (vectors / vectors.norm(dim=1, keepdim=True)).numpy()
    a, b = (np.bincount(document.numpy(), minlength=40) / len(document) for document in documents)
    assert page["word_movers_distance"](vectors, *documents).item() == approx(
        ot.emd2(a, b, cdist(unit, unit)), rel=1e-3
    )
    assert page["word_movers_distance"](vectors, documents[1], documents[1]).item() == approx(0, abs=1e-6)


@pytest.mark.parametrize("guess", [0.45, 0.65])
def test_registration_of_partial_views_with_outliers(guess):
    """The views share 57% of a surface without symmetries, have 10% outliers, and are turned by 25°."""
    scope, errors = {}, []
    for block in blocks(ROOT / "docs" / "scans.md")[:2]:
        exec(block, scope)
    for _ in range(5):
        surface = normalize(torch.randn(20_000, 3).double(), dim=1)
        surface = surface * (1 + 0.25 * (3 * surface @ torch.randn(3, 3).double()).sin().sum(1, True))
        height, axis = surface @ torch.randn(3).double(), normalize(torch.randn(3).double(), dim=0)
        views = surface[height < height.quantile(0.7)][:720], surface[height > height.quantile(0.3)][-720:]
        x, y = (torch.cat([view, 3 * torch.rand(80, 3) - 1.5]) for view in views)
        turn = torch.tensor(Rotation.from_rotvec(25 * axis.numpy(), degrees=True).as_matrix())
        rotation, shift = scope["register"](x, y @ turn.T + 0.1, guess)
        errors.append((np.degrees(Rotation.from_matrix(rotation.T @ turn).magnitude()), (shift - 0.1).norm().item()))
    assert (np.median(errors, 0) < (2, 0.05)).all()
