"""Files as real programs write them, which a plain reading of the format would misread or refuse."""

import io
import struct

import numpy as np
import pytest

from tests.data import samples
from tests.data.samples import CLOUDS, VERTICES

STRIP_HEADER = (
    "ply\nformat {} 1.0\nelement vertex 7\nproperty float x\nproperty float y\nproperty float z\n"
    "element tristrips 1\nproperty list int int vertex_indices\nend_header\n"
)
STRIPS = [0, 1, 3, 2, -1, 4, 5, 6]


@pytest.mark.parametrize("line", ["# from C:\\scans\\", "mtllib C:\\scans\\", "v 0 0 0 # at C:\\"])
def test_a_backslash_in_a_comment_or_a_name_loses_no_vertex(load_bytes, line):
    expected = [[0, 0, 0]] * line.startswith("v") + VERTICES
    assert load_bytes("a.obj", f"{line}\n".encode() + samples.obj()).tolist() == expected


def test_a_vertex_may_go_on_in_the_next_line(load_bytes):
    assert load_bytes("a.obj", b"v 1 \\\n2\\\n 3\nv 4 5 6").tolist() == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize(("skin", "scale"), [({"skin": 0}, 1), ({}, 100)])
def test_only_a_skinned_mesh_ignores_its_nodes(load_bytes, skin, scale):
    def edit(tree):
        tree["nodes"] = [{"scale": [10] * 3, "children": [1, 2]}, {"mesh": 0, "scale": [10] * 3} | skin, {}]
        tree["scenes"], tree["skins"] = [{"nodes": [0]}], [{"joints": [2]}]

    assert load_bytes("a.glb", samples.glb(edit)).tolist() == (scale * np.array(VERTICES)).tolist()


def test_morph_weights_warn_unless_they_are_zero(load_bytes):
    def morphed(weight):
        def edit(tree):
            (primitive,) = tree["meshes"][0]["primitives"]
            primitive["targets"], tree["meshes"][0]["weights"] = [primitive["attributes"]], [weight]

        return samples.glb(edit)

    assert load_bytes("a.glb", morphed(0)).tolist() == VERTICES
    with pytest.warns(UserWarning, match="morph weights are not applied"):
        load_bytes("a.glb", morphed(0.5))


@pytest.mark.parametrize("form", ["ascii", "binary_little_endian"])
def test_triangle_strips_are_a_surface(load_bytes, form):
    text = samples.rows([*VERTICES, [len(STRIPS), *STRIPS]]).encode()
    body = text if form == "ascii" else struct.pack("<21f9i", *np.ravel(VERTICES), len(STRIPS), *STRIPS)
    points = load_bytes("a.ply", STRIP_HEADER.format(form).encode() + body, 4000)
    on_square = np.isclose(points[:, 2], 0)
    assert len(points) == 4000 and np.allclose(points[~on_square, 2], 1)
    assert on_square.mean() == pytest.approx(0.25, abs=0.03)
    np.testing.assert_allclose(points[on_square, :2].mean(0), 0.5, atol=0.03)


@pytest.mark.parametrize("form", ["ascii", "binary", "binary_compressed"])
def test_pcd_with_small_type_letters_and_a_point_at_infinity(load_bytes, form):
    content = samples.pcd(form, [[1, -np.inf, 2], *VERTICES]).replace(b"TYPE U F F F U", b"TYPE u f f f u")
    assert load_bytes("a.pcd", content).tolist() == VERTICES


def test_compressed_pcd_whose_data_is_raw(load_bytes):
    points = np.random.default_rng(0).random((40, 3), np.float32)
    head = b"FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nPOINTS 40\nDATA binary_compressed\n"
    assert np.array_equal(load_bytes("a.pcd", head + struct.pack("<II", 480, 480) + points.T.tobytes()), points)


def test_a_structured_array(load_bytes):
    array = np.zeros(7, [("label", "S3"), ("Z", "f8"), ("x", "f4"), ("y", "i2")])
    array["x"], array["y"], array["Z"] = np.transpose(VERTICES)
    np.save(stream := io.BytesIO(), array)
    assert load_bytes("a.npy", stream.getvalue()).tolist() == VERTICES
    assert load_bytes("a.npz", samples.npz(scan=array)).tolist() == VERTICES
    assert load_bytes("a.npz", samples.npz(scan=array, other=np.eye(3)), columns=["scan"]).tolist() == VERTICES


@pytest.mark.parametrize(("name", "other", "width"), [("a.bin", "a.pcd.bin", 4), ("a.pcd.bin", "a.bin", 5)])
def test_lidar_sweeps(load_bytes, name, other, width):
    rows = np.random.default_rng(0).random((20, width), np.float32)
    rows[:, :3] -= 0.5
    assert np.array_equal(load_bytes(name, rows.tobytes()), rows[:, :3])
    with pytest.raises(ValueError, match=f"no whole rows of {width} float32"):
        load_bytes(name, rows.tobytes()[:-4])
    with pytest.warns(UserWarning, match=f"If its rows have {width} numbers"):
        load_bytes(other, rows.tobytes())


def test_las_whose_points_were_zeroed_is_not_taken_for_one_with_unscaled_bounds(load_bytes):
    start = int.from_bytes(CLOUDS["old.las"][96:100], "little")
    with pytest.raises(ValueError, match="points lie outside the bounds"):
        load_bytes("a.las", CLOUDS["old.las"][:start].ljust(len(CLOUDS["old.las"]), b"\0"))


def test_binary_ply_may_have_an_empty_face_but_not_a_vertex_too_many(load_bytes):
    assert load_bytes("a.ply", samples.ply(VERTICES, [[], [0, 1, 2]], order="<")).tolist() == VERTICES
    with pytest.raises(ValueError, match="declares more vertices than the file has"):
        load_bytes("a.ply", samples.MESHES["triangles.ply"].replace(b"vertex 7", b"vertex 8"))


def test_las_whose_bounds_were_not_scaled(load_bytes):
    stored = (np.array(VERTICES) + 5) * 2**10
    bounds = np.column_stack([stored.max(0), stored.min(0)]).astype("<f8").tobytes()
    with pytest.warns(UserWarning, match="bounds in its header lack the scales"):
        points = load_bytes("a.las", CLOUDS["old.las"][:179] + bounds + CLOUDS["old.las"][179 + len(bounds) :])
    assert points.tolist() == VERTICES
