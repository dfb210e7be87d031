import numpy as np
import pytest
import torch

from tests.data import samples
from tests.data.samples import CLOUDS, VERTICES

SURVEY = [[512300.125 + step, 6243700.456 + step / 2, 31.5] for step in range(9)]
SURVEY_FILES = {
    "a.csv": samples.rows(SURVEY).encode(),
    "a.ply": samples.ply(SURVEY, [], order=None),
    "a.off": samples.off(SURVEY, []),
    "a.pcd": samples.pcd("ascii", SURVEY),
    "a.npz": samples.npz(points=SURVEY),
}
GRID = b"ncols 3\nnrows 2\nxllcorner 100\nyllcorner 50\ncellsize 2\nNODATA_value -1\n1 2 -1\n4 5 6.5\n"


@pytest.mark.parametrize("name", CLOUDS)
def test_every_format_gives_the_cloud(load_bytes, name):
    assert load_bytes(name, CLOUDS[name]).tolist() == VERTICES
    assert load_bytes(name, CLOUDS[name], 99).tolist() == VERTICES


@pytest.mark.parametrize("name", SURVEY_FILES)
def test_survey_coordinates_keep_every_digit_or_warn(load_bytes, name):
    assert load_bytes(name, SURVEY_FILES[name]).tolist() == SURVEY
    with pytest.warns(UserWarning, match=r"about 0\.044, and neighbours are 1\.1 apart.*float64") as caught:
        load_bytes(name, SURVEY_FILES[name], dtype=torch.float32)
    assert caught[0].filename.endswith("conftest.py")


def test_rounding_is_compared_with_the_whole_clouds_spacing(load_bytes):
    """A thousand of these points lie ten times as far apart as all do."""
    points = 6243700 + 1000 * np.random.default_rng(0).random((100_000, 2))
    with pytest.warns(UserWarning, match="float32 moves the points"):
        load_bytes("a.npz", samples.npz(a=points), dtype=torch.float32)
    assert len(load_bytes("a.npz", samples.npz(a=points), 200, dtype=torch.float32)) == 200


@pytest.mark.parametrize(
    "points",
    [
        6243700.0 + np.arange(60).reshape(20, 3),  # Exact in float32.
        np.random.default_rng(0).random((50, 3)).repeat(40, axis=0),
        np.r_[[[1e9 + 0.1] * 3], np.random.default_rng(0).random((50, 3))],
        1e-12 * np.random.default_rng(0).random((50, 3)),
        np.full((3, 3), 0.1),
    ],
)
def test_harmless_rounding_is_quiet(load_bytes, points):
    assert np.array_equal(load_bytes("a.npz", samples.npz(a=points), dtype=torch.float32), points.astype("f4"))


@pytest.mark.parametrize("point_format", range(11))
def test_laz_of_every_point_format(load_bytes, point_format):
    content = samples.las(SURVEY, point_format=point_format, compress=True)
    np.testing.assert_allclose(load_bytes("a.laz", content), SURVEY, rtol=0, atol=2.0**-11)


@pytest.mark.parametrize("form", ["ascii", "binary", "binary_compressed"])
def test_pcd_leaves_out_rays_that_hit_nothing(load_bytes, form):
    padding = b"" if form == "ascii" else bytes(4000)
    assert load_bytes("a.pcd", samples.pcd(form, [[np.nan] * 3, *VERTICES]) + padding).tolist() == VERTICES


def test_an_esri_grid_gives_the_centres_of_its_cells(load_bytes):
    assert load_bytes("a.asc", GRID).tolist() == [
        [101, 53, 1],
        [103, 53, 2],
        [101, 51, 4],
        [103, 51, 5],
        [105, 51, 6.5],
    ]


def test_npz_arrays_are_found_or_named(load_bytes):
    x, y, z = np.transpose(VERTICES)
    assert load_bytes("a.npz", samples.npz(z=z, y=y, x=x, pose=np.eye(4))).tolist() == VERTICES
    several = samples.npz(bunny=VERTICES, cat=np.ones((2, 3)), height=z, notes=np.array([{}]))
    assert load_bytes("a.npz", several, columns=["bunny"]).tolist() == VERTICES
    assert load_bytes("a.npz", several, columns=["bunny", "height", 3, 0]).tolist() == np.c_[z, x].tolist()
    with pytest.raises(ValueError, match=r"which array.*bunny \(7, 3\), cat \(2, 3\), height \(7,\)\.$"):
        load_bytes("a.npz", several)
    for columns in (["notes"], ["dog"], ["bunny", "cat"]):
        with pytest.raises(ValueError, match="columns must name arrays of numbers of one length"):
            load_bytes("a.npz", several, columns=columns)


def patched(name, position, content):
    return CLOUDS[name][:position] + content + CLOUDS[name][position + len(content) :]


BROKEN = {
    "a point short.las": (CLOUDS["old.las"][:-36], "cut short: it has 6 of 7 points"),
    "billions of records.las": (patched("old.las", 100, b"\xff" * 4), "header is damaged"),
    "billions of points.laz": (patched("old.laz", 107, b"\xff" * 4), "over the limit"),
    "another scale.las": (patched("old.las", 131, np.float64(0.5).tobytes()), "outside the bounds"),
    "a point short.pcd": (CLOUDS["binary.pcd"][:-26], "cut short"),
    "two counts.pcd": (CLOUDS["text.pcd"].replace(b"POINTS 7", b"POINTS 6"), "contradict"),
    "a word.pcd": (CLOUDS["text.pcd"].replace(b"9 3 0", b"9 oops 0"), "line 17: expected finite numbers"),
    "a cell short.asc": (GRID[:-4], "cut short: it has 5 of 6 cells"),
    "billions of points.ply": (CLOUDS["cloud.ply"].replace(b"vertex 7", b"vertex 7" + b"0" * 30), "cut short"),
    "a lost array.npz": (
        patched("compressed.npz", CLOUDS["compressed.npz"].index(b"PK\1\2") + 32, b"\xff"),
        "swallowed",
    ),
    "no archive.npz": (b"1 2 3", "not a valid .npz file"),
}


@pytest.mark.parametrize("name", BROKEN)
def test_broken_scans(load_bytes, name):
    content, message = BROKEN[name]
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        load_bytes(name, content)
