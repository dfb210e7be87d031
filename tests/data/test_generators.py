import numpy as np
import pytest
import torch

from fdiv_ot.data import PAIRS, SHAPES, sample_pair, sample_shape

# Mean x, mean y, and the two standard deviations of the paper's images: source, then target.
PAPER_MOMENTS = {
    "crescents": [[0.513, 0.470, 0.085, 0.056], [0.635, 0.424, 0.190, 0.236]],
    "densities": [[0.303, 0.570, 0.109, 0.062], [0.783, 0.382, 0.105, 0.135]],
    "moons": [[0.358, 0.326, 0.179, 0.061], [0.805, 0.554, 0.112, 0.133]],
    "slopes": [[0.513, 0.470, 0.085, 0.056], [0.560, 0.440, 0.272, 0.101]],
}
SURFACE_EQUATIONS = {
    "sphere": lambda p: p.norm(dim=1) - 0.5,
    "torus": lambda p: torch.hypot(p[:, :2].norm(dim=1) - 0.35, p[:, 2]) - 0.15,
    "cube": lambda p: p.abs().amax(dim=1) - 0.35,
    "cylinder": lambda p: p[:, :2].norm(dim=1) - 0.3,
    "cone": lambda p: p[:, :2].norm(dim=1) - 0.4 * (0.5 - p[:, 2]),
}


@pytest.mark.parametrize("name", PAIRS)
def test_pairs_have_the_position_and_extent_of_the_papers_images(name):
    for cloud, moments in zip(sample_pair(name, 20_000), PAPER_MOMENTS[name], strict=True):
        assert (cloud.shape, cloud.dtype) == ((20_000, 2), torch.float32)
        assert torch.cat([cloud.mean(0), cloud.std(0)]).tolist() == pytest.approx(moments, abs=0.015)


@pytest.mark.parametrize("name", SHAPES)
def test_shapes_fill_the_unit_cube(name):
    cloud = sample_shape(name, 2000)
    assert (cloud.shape, cloud.dtype) == ((2000, 3), torch.float32)
    assert 0.34 < cloud.abs().max() <= 0.5


@pytest.mark.parametrize("name", SURFACE_EQUATIONS)
def test_points_lie_on_their_surface(name):
    assert SURFACE_EQUATIONS[name](sample_shape(name, 500)).abs().max() < 1e-6


def test_sphere_is_uniform_by_area_and_torus_by_angle():
    assert sample_shape("sphere", 20_000).var(0).tolist() == pytest.approx([1 / 12] * 3, rel=0.03)
    assert sample_shape("torus", 20_000)[:, :2].norm(dim=1).mean() == pytest.approx(0.35, abs=0.003)


@pytest.mark.parametrize(
    "draw", [lambda seed: sample_pair("moons", 9, seed=seed)[1], lambda seed: sample_shape("knot", 9, seed=seed)]
)
def test_the_seed_alone_decides_the_cloud(draw):
    torch_state, numpy_state = torch.get_rng_state(), np.random.get_state()
    assert torch.equal(draw(1), draw(1))
    assert not torch.equal(draw(1), draw(2))
    assert torch.equal(torch.get_rng_state(), torch_state)
    np.testing.assert_equal(np.random.get_state(), numpy_state)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: sample_pair("moon", 5), ValueError, "'moon'.*crescents, densities, moons"),
        (lambda: sample_shape("ball", 5), ValueError, "'ball'.*sphere, torus"),
        (lambda: sample_shape("cube", 0), ValueError, "n must be at least 1"),
        (lambda: sample_pair("moons", 1e3), TypeError, "n must be an integer"),
        (lambda: sample_shape("cube", 5, seed=-1), ValueError, "seed must be at least 0"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
