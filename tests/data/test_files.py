import pickle
import sys

import numpy as np
import pytest
import torch

from fdiv_ot import data
from fdiv_ot.data import load_points, sample_shape, save_points


@pytest.mark.parametrize("suffix", [".npy", ".NPY", ".csv", ".xyz", ".ply"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("d", [2, 3])
def test_saved_clouds_come_back_exactly(tmp_path, suffix, dtype, d):
    cloud = sample_shape("torus", 20).to(dtype)[:, :d] * 1e5 / 3
    path = tmp_path / "new" / f"cloud{suffix}"
    save_points(path, cloud.requires_grad_())
    expected = torch.nn.functional.pad(cloud, (0, 3 - d)) if suffix == ".ply" else cloud
    assert torch.equal(load_points(str(path), dtype=dtype), expected)


@pytest.mark.parametrize(
    ("name", "points", "message"),
    [
        ("a.obj", torch.ones(2, 3), "path must end in one of"),
        ("a.csv", torch.ones(2, 4), "4 coordinates. Use .npy"),
        ("a.npy", torch.ones(2, 2, 3), "points must be one cloud"),
        ("a.npy", np.full((2, 3), np.nan), "points has NaN"),
    ],
)
def test_saving_refuses_before_it_writes(tmp_path, name, points, message):
    with pytest.raises(ValueError, match=message):
        save_points(tmp_path / name, points)
    assert not (tmp_path / name).exists()


def test_subsampling_is_seeded_ordered_and_without_repeats(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, np.arange(500, dtype=">i4").reshape(100, 5))
    some = load_points(path, 50, seed=1)
    assert some.shape == (50, 5) and (some[:, 0].diff() > 0).all()
    assert torch.equal(some, load_points(path, 50, seed=1))
    assert not torch.equal(some, load_points(path, 50, seed=2))
    assert load_points(path, 1000, columns=[1]).flatten().tolist() == list(range(1, 500, 5))


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([[{}, {}]]), "not a complete .npy file of numbers"),
        (np.ones((2, 3, 3)), r"shape \(2, 3, 3\)"),
        (np.ones((2, 3), complex), "expected real numbers"),
        (np.ones((0, 3)), "no points"),
        (np.array([[0, 1], [np.inf, 2]]), "point 1 .* NaN or inf"),
    ],
)
def test_bad_arrays(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=f"a.npy: .*{message}"):
        load_points(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("name", "size", "message"),
    [
        ("a.csv", 200_100_000, "200.1 MB is over the limit of 200 MB"),
        ("a.xlsx", 1, "unknown suffix '.xlsx'"),
        ("a.npy", 0, "not a complete .npy file"),
        ("a.png", 9, "cannot decode the image"),
    ],
)
def test_unreadable_files(tmp_path, name, size, message):
    with (tmp_path / name).open("wb") as file:
        file.truncate(size)
    with pytest.raises(ValueError, match=message):
        load_points(tmp_path / name)


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent.csv"):
        load_points(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="not a regular file"):
        load_points(tmp_path)


@pytest.mark.parametrize(
    ("name", "module"), [("a.png", "PIL.Image"), ("a.stl", "trimesh.exchange.stl"), ("a.las", "laspy")]
)
def test_a_missing_library_names_the_extra(tmp_path, monkeypatch, name, module):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).touch()
    with pytest.raises(ImportError, match=r'pip install "\.\[data\]"'):
        load_points(tmp_path / name)


@pytest.mark.parametrize(
    ("module", "name"),
    [("_load", "load_points"), ("_pairs", "sample_pair"), ("_save", "save_points"), ("_shapes", "sample_shape")],
)
def test_functions_pickled_under_their_first_paths_open(module, name):
    assert pickle.loads(f"cfdiv_ot.data.{module}\n{name}\n.".encode()) is getattr(data, name)
