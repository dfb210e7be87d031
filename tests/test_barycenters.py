"""Barycenters against POT's solvers and closed forms, on awkward inputs too."""

import math

import numpy as np
import ot
import pytest
import torch
from sklearn.datasets import load_digits
from torch.testing import assert_close

from fdiv_ot import ConvergenceWarning, barycenter, histogram_barycenter
from fdiv_ot.data import sample_shape
from tests.support import exact, half_squared

LINE = torch.linspace(0, 1, 41, dtype=torch.float64)[:, None]


def grid(side):
    return torch.cartesian_prod(*[torch.linspace(0, 1, side, dtype=torch.float64)] * 2)


def objective(x, a, clouds, masses, shares):
    return sum(w * exact(half_squared(x, y), a, b) for y, b, w in zip(clouds, masses, shares, strict=True))


def test_free_support_is_as_good_as_pots():
    clouds = torch.stack([sample_shape(name, 200).double() for name in ("torus", "cone", "knot")])
    shares, uniform = np.array([0.5, 0.3, 0.2]), np.full(200, 1 / 200)
    theirs = ot.lp.free_support_barycenter(list(clouds.numpy()), [uniform] * 3, clouds[0].numpy(), weights=shares)
    ours, theirs = (
        objective(x, None, clouds, [None] * 3, shares)
        for x in (barycenter(clouds, weights=10 * shares), torch.from_numpy(theirs))
    )
    assert ours <= 1.01 * theirs


@pytest.mark.parametrize("options", [{}, {"divergence": "kl"}, {"divergence": "hellinger", "backend": "torch"}])
def test_shifted_copies_give_the_mean_shift(options):
    cloud, shifts = torch.rand(30, 2), torch.tensor([[0.0, 0], [4, 0], [0, 8]])
    found = barycenter(cloud + shifts[:, None], weights=[0.5, 0.25, 0.25], epsilon=1e-6, **options)
    assert found.dtype == torch.float32
    assert_close(found, cloud + torch.tensor([1, 2]), atol=2e-3, rtol=0)


def test_on_a_line_the_quantiles_are_averaged():
    clouds = torch.stack([torch.randn(60, 1), 3 * torch.rand(60, 1)]).double()
    expected = clouds.sort(1).values.view(2, 20, 3).mean((0, 2))
    assert_close(barycenter(clouds, size=20, accuracy=1e-3)[:, 0].sort().values, expected, atol=0.01, rtol=0)


def test_masks_weights_batches_and_a_start():
    clouds, b, init = torch.rand(2, 3, 20, 2).double(), torch.rand(3, 20).double(), torch.rand(7, 2).double()
    mask = torch.arange(20) < torch.tensor([[20], [12], [5]])
    padded = clouds.masked_fill(~mask[..., None], math.nan).requires_grad_()
    found = barycenter(padded, b, mask=mask, init=init.numpy(), weights=[[1, 1, 1], [2, 1, 0]])
    assert found.shape == (2, 7, 2) and not found.requires_grad
    means = (clouds * (b * mask)[..., None]).sum(2) / (b * mask).sum(1, True)
    assert_close(found.mean(1), torch.stack([means[0].mean(0), (2 * means[1, 0] + means[1, 1]) / 3]), atol=1e-3, rtol=0)
    assert_close(found[1], barycenter(padded[1, :2], b[:2], mask=mask[:2], init=init, weights=[2, 1]))


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_degenerate_clouds(scale):
    cloud = scale * torch.rand(9, 2).double()
    assert_close(barycenter(cloud[None]), cloud, atol=1e-6 * scale, rtol=0)
    assert_close(barycenter(cloud[:, None], size=3), cloud.mean(0).expand(3, 2), atol=1e-6 * scale, rtol=0)
    assert_close(barycenter(torch.stack([0 * cloud, cloud])), cloud / 2, atol=0.03 * scale, rtol=0)


@pytest.mark.parametrize("rows", [[0, 1], [2, 3, 4], [3, 13, 23, 45, 59]])
def test_histograms_on_a_coarse_grid_are_within_5_percent_of_the_linear_program(rows):
    points, images = grid(8), torch.from_numpy(load_digits().data[rows])
    shares = np.full(len(rows), 1 / len(rows))
    best = ot.lp.barycenter(
        (images / images.sum(1, True)).T.numpy(), half_squared(points, points).numpy(), solver="highs"
    )
    ours, least = (
        objective(points, a, [points] * len(rows), images, shares)
        for a in (histogram_barycenter(points, images), torch.from_numpy(best).clamp_min(0))
    )
    assert least * (1 - 1e-6) <= ours <= 1.05 * least


def test_two_images_beat_pots_convolutional_solver():
    points, centres = grid(24), torch.tensor([[0.3, 0.3], [0.7, 0.6]]).double()
    distances = torch.cdist(centres, points)
    images = torch.stack([distances[0] < 0.2, (distances[1] - 0.2).abs() < 0.06]).double()
    theirs = ot.bregman.convolutional_barycenter2d((images / images.sum(1, True)).view(2, 24, 24).numpy(), 0.002)
    ours, theirs = (
        objective(points, a.flatten(), [points] * 2, images, [0.5, 0.5])
        for a in (histogram_barycenter(points, images), torch.from_numpy(theirs))
    )
    assert ours < theirs


def test_spikes_meet_at_their_weighted_mean_and_ties_are_split():
    spikes = torch.eye(41, dtype=torch.int64)
    found = histogram_barycenter(LINE, spikes[torch.tensor([[0, 40], [10, 13]])], weights=[[3, 1], [1, 1]])
    assert_close(found, torch.stack([spikes[10], (spikes[11] + spikes[12]) / 2]).double(), atol=1e-6, rtol=0)
    assert_close(histogram_barycenter(LINE.float(), torch.ones(3, 41)), torch.full((41,), 1 / 41))


@pytest.mark.parametrize(
    "call",
    [
        lambda **options: barycenter(torch.rand(3, 50, 2), **options),
        lambda **options: histogram_barycenter(grid(7), torch.rand(3, 49) ** 4, **options),
    ],
)
def test_both_show_progress_and_warn_if_they_stop_short(call, capsys):
    with pytest.warns(ConvergenceWarning, match="still falling after 1 steps. Pass max_iter=10000"):
        call(max_iter=1)
    call(max_iter=10000, progress=True)
    assert "barycenter step" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, 2, 3]}, "there are 2 measures"),
        ({"weights": [1, -1]}, "weights is negative"),
        ({"b": torch.tensor([[1.0] * 5, [0] * 5])}, "b is all zero in item 1"),
        ({"mask": torch.zeros(2, 5, dtype=torch.bool)}, "under mask is all zero"),
        ({"clouds": torch.full((2, 5, 3), math.inf)}, "clouds has NaN or inf"),
        ({"clouds": torch.rand(5, 3)}, r"clouds must have shape \(..., k, m, d\)"),
        ({"init": torch.rand(4, 3), "size": 6}, r"init must .* \(6, 3\)"),
        ({"size": 0}, "size must be positive"),
        ({"epsilon": torch.ones(2)}, "epsilon must be one number"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        barycenter(**{"clouds": torch.rand(2, 5, 3)} | options)


def test_histograms_of_another_length_are_refused():
    with pytest.raises(ValueError, match=r"histograms has shape \(2, 8\), but there are 41 points"):
        histogram_barycenter(LINE, torch.rand(2, 8))


def test_distant_clouds_have_the_barycenter_of_their_centred_copies():
    torch.manual_seed(0)
    clouds = torch.randn(3, 150, 2, dtype=torch.float64) * torch.tensor([[[1, 0.2]], [[0.2, 1]], [[0.5, 0.5]]])
    shifts = torch.tensor([[[100.0, 0]], [[0, 200.0]], [[-40.0, 10]]])
    torch.testing.assert_close(barycenter(clouds + shifts), barycenter(clouds) + shifts.mean(0), atol=1e-3, rtol=0)
