from types import SimpleNamespace

import numpy as np
import pytest
import torch
from matplotlib import pyplot as plt
from mpl_toolkits.mplot3d import proj3d

from fdiv_ot import data, plot
from fdiv_ot.plot.framing import UP_AXES, bulk, telling_view

X = torch.tensor([[0.0, 0.0], [0.0, 1.0]])
Y = torch.tensor([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
DENSE = torch.tensor([[0.4, 0.1, 0.0], [0.0, 0.2, 0.3]])
PLAN = DENSE.to_sparse()


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def diagonal(n):
    indices = torch.arange(n).expand(2, n)
    return torch.sparse_coo_tensor(indices, torch.full((n,), 1 / n), (n, n), check_invariants=True).coalesce()


@pytest.mark.parametrize("plan", [PLAN, SimpleNamespace(plan=PLAN), DENSE.bfloat16().requires_grad_()])
def test_segments_join_the_heaviest_pairs(plan):
    source, target, segments = plot.clouds(X.clone().requires_grad_(), Y.numpy(), plan, max_segments=2).collections
    assert source.get_offsets().tolist() == X.tolist()
    assert target.get_offsets().tolist() == Y.tolist()
    assert np.array(segments.get_segments()).tolist() == [[[0, 0], [1, 0]], [[0, 1], [1, 2]]]
    heavier, lighter = segments.get_colors()[:, 3]
    assert lighter / heavier == pytest.approx(0.75, abs=0.01)


def test_3d_clouds_render_on_the_given_axes():
    ax = plt.figure().add_subplot(projection="3d")
    assert plot.clouds(torch.eye(3)[:2], -torch.eye(3), PLAN, ax=ax) is ax
    ax.figure.canvas.draw()
    assert sum(len(c.get_segments()) for c in ax.collections if hasattr(c, "get_segments")) == 4


def on_screen(ax, points):
    ax.figure.canvas.draw()
    right, up, _ = proj3d.proj_transform(*np.transpose(points), ax.get_proj())
    return ax.transData.transform(np.stack([right, up], 1))


@pytest.mark.parametrize("d", [2, 3])
def test_the_frame_leaves_far_outliers_out_and_counts_them(d):
    subject, far = torch.rand(500, d), 100 + 50 * torch.randn(7, d)
    ax = plot.clouds(torch.cat([subject, far]), subject)
    ax.figure.canvas.draw()
    for low, high in (ax.get_xlim(), ax.get_ylim()):
        assert -0.2 < low < 0 and 1 < high < 1.2
    assert ax.get_legend().get_title().get_text() == "7 out of frame"


def test_clouds_without_outliers_are_framed_whole():
    lopsided = torch.cat([torch.rand(400, 3), 50 + torch.rand(100, 3)])
    mostly_one_point = torch.cat([torch.zeros(99, 3), torch.ones(1, 3)])
    for cloud in (*(data.sample_shape(name, 500) for name in data.SHAPES), lopsided, mostly_one_point):
        assert len(bulk(cloud.numpy())) == len(cloud)


@pytest.mark.parametrize("up", UP_AXES)
def test_up_points_up_and_the_view_is_matplotlibs(up):
    cloud = torch.rand(200, 3).double().numpy()
    ax = plot.clouds(cloud, cloud, up=up)
    tip = np.eye(3)["xyz".index(up[-1])] * (-1 if up[0] == "-" else 1)
    sideways, upwards = np.diff(on_screen(ax, [0 * tip, tip]), axis=0)[0]
    assert upwards > 0 and abs(sideways) < 1e-6 * upwards
    drawn, seen = on_screen(ax, cloud), telling_view([cloud, cloud], up).seen(cloud)[:, :2]
    np.testing.assert_allclose(*((each - each.mean(0)) / each.std(0).sum() for each in (drawn, seen)), atol=1e-6)


@pytest.mark.parametrize("thin", [0, 1, 2])
def test_a_flat_cloud_is_seen_from_its_broad_side(thin):
    plate = torch.rand(1000, 3).index_fill(1, torch.tensor(thin), 0).numpy()
    longer, shorter = np.linalg.svd(np.cov(on_screen(plot.clouds(plate, plate), plate).T), compute_uv=False) ** 0.5
    assert shorter > 0.75 * longer


def test_given_axes_keep_their_view():
    ax = plt.figure().add_subplot(projection="3d", elev=7, azim=8)
    plot.clouds(torch.eye(3), torch.eye(3), ax=ax)
    assert (ax.elev, ax.azim) == (7, 8)


def test_sparsity_shows_each_entry_of_a_small_plan():
    ax = plot.sparsity(PLAN)
    cells = ax.images[0].get_array()
    np.testing.assert_array_equal(cells.filled(0), DENSE)
    np.testing.assert_array_equal(cells.mask, DENSE == 0)
    assert ax.get_title() == "4 non-zeros (66.7%), 2.0 a row"


def test_large_plans_are_thinned_evenly_and_never_made_dense():
    n = 200_000
    plan, x = diagonal(n), torch.linspace(0, 1, n)[:, None].expand(n, 2)
    np.testing.assert_array_equal(~plot.sparsity(plan).images[0].get_array().mask, np.eye(256))
    source, _, segments = plot.clouds(x, x + 1, plan).collections
    assert len(source.get_offsets()) == 20_000
    starts = np.array(segments.get_segments())[:, 0, 0]
    assert np.histogram(starts, 4, (0, 1))[0].tolist() == pytest.approx([500] * 4, abs=75)


def test_a_plan_without_mass_draws_nothing():
    empty = torch.zeros(2, 3).to_sparse()
    assert len(plot.clouds(X, Y, empty).collections) == 2
    assert plot.sparsity(empty).images[0].get_array().mask.all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: plot.clouds(X[None], Y), ValueError, "x must have shape"),
        (lambda: plot.clouds(X, torch.eye(3)), ValueError, "x is 2-D but y is 3-D"),
        (lambda: plot.clouds(Y, X, PLAN), ValueError, r"plan has shape \(2, 3\)"),
        (lambda: plot.clouds(X, Y, max_segments=0), ValueError, "max_segments"),
        (lambda: plot.clouds(X, Y, up="w"), ValueError, "up is 'w'"),
        (lambda: plot.clouds(torch.eye(3), torch.eye(3), ax=plt.gca()), ValueError, "projection='3d'"),
        (lambda: plot.sparsity(DENSE[None].to_sparse()), ValueError, r"solution.plan\[item\]"),
        (lambda: plot.sparsity(DENSE * torch.nan), ValueError, "NaN"),
        (lambda: plot.sparsity("plan"), TypeError, "plan must be"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
