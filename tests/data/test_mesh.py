import builtins
import io

import numpy as np
import pytest
import torch
import trimesh
from scipy.spatial.transform import Rotation

from fdiv_ot.data import load_points
from tests.data import samples
from tests.data.samples import VERTICES

ROWS = samples.rows(VERTICES)
FACES = "4 0 1 2 3\n3 4 5 6\n"
PLY = (
    "ply\nformat ascii 1.0\ncomment TextureFile skin.png\nelement vertex 7\n"
    "property float x\nproperty float y\nproperty float z\n"
    "element face 2\nproperty list uchar int vertex_indices\nend_header\n"
)
OBJ = (
    "mtllib skin.mtl\no square\nv 0 0 0\nv\t1 0 0\nv 1 1 0 # corner\nv 0 1 0\nvt 0 0\nvn 0 0 1\n"
    "usemtl a\nf -4/1/1 -3/1/1 -2/1/1 -1/1/1\n"
    "o triangle\nv 0 0 1 1 0 0\nv 3 0 1 1 0 0\nv 0 2 1 1 0 0\nusemtl b\nf 5//1 6//1 7//1\n"
)
STL = samples.MESHES["text.stl"].decode()
MESHES = {
    **samples.MESHES,
    "textured.ply": (PLY + ROWS + FACES).encode(),
    "trailing newline.ply": samples.ply() + b"\n",
    "latin-1 comment.ply": samples.ply(notes=["comment Größe, up to end_header"]),
    "annotated.ply": samples.ply().replace(b"float z", b"float z { up }"),
    "windows.ply": samples.ply().replace(b"\n", b"\r\n"),
    "named solid.stl": b"solid part".ljust(80) + samples.MESHES["binary.stl"][80:] + b"\r\n",
    "two solids.stl": STL.replace("endfacet", "endfacet\nendsolid a\nsolid vertex normal", 1).upper().encode("utf-16"),
    "a.obj": OBJ.encode(),
    "windows.obj": OBJ.replace("\n", "\r\n").encode("utf-16"),
    "a.off": ("OFF\n# Größe\n7 2 0\n" + ROWS + FACES).encode("cp1252"),
    "modelnet.off": ("OFF7 2 0\n" + ROWS + FACES).encode(),
}


@pytest.mark.parametrize("name", MESHES)
def test_meshes_give_their_vertices_or_points_by_area(tmp_path, name):
    path = tmp_path / name
    path.write_bytes(MESHES[name])
    assert load_points(path).tolist() == VERTICES
    cloud = load_points(path, 8000)
    assert torch.equal(cloud, load_points(path, 8000))
    upper = cloud[:, 2] > 0.5
    assert upper.float().mean() == pytest.approx(0.75, abs=0.02)
    assert cloud[upper].mean(0).tolist() == pytest.approx([1, 2 / 3, 1], abs=0.03)
    assert cloud[~upper].mean(0).tolist() == pytest.approx([0.5, 0.5, 0], abs=0.03)


@pytest.mark.parametrize(("name", "text"), [("a.obj", "v 1 2 3\nv 1 2 3\n"), ("a.off", "OFF\n2 0 0\n1 2 3\n1 2 3")])
def test_files_without_faces_are_clouds(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert load_points(tmp_path / name, 5).tolist() == [[1, 2, 3]] * 2


@pytest.mark.parametrize("name", ["a.obj", "textured.ply"])
def test_files_named_by_a_mesh_stay_closed(tmp_path, monkeypatch, name):
    for file, content in {name: MESHES[name], "skin.mtl": b"newmtl a", "skin.png": b""}.items():
        (tmp_path / file).write_bytes(content)
    opened, real_open = [], io.open

    def spy(file, *args, **options):
        opened.append(str(file))
        return real_open(file, *args, **options)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(builtins, "open", spy)
    monkeypatch.setattr(io, "open", spy)
    assert load_points(name).tolist() == VERTICES
    assert not any("skin" in file for file in opened)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.ply", "hello", "not a valid .ply file"),
        ("a.ply", PLY + ROWS + "4 0 1 2 3\n", "cut short"),
        ("a.ply", PLY.replace("face 2", "face 0") + ROWS[:12], "cut short"),
        ("a.ply", PLY + ROWS + "3 0 1 2\n3 4 5 9\n", "vertex that does not exist"),
        ("a.off", "OFF\n7 2 0\n" + ROWS + "4 0 1 2 3\n", "cut short"),
        ("a.ply", PLY + ROWS + FACES + "3 0 1 2\n", "has 10 rows, but its header declares 9"),
        ("a.ply", PLY + ROWS.replace("1 1 0", "1 0") + FACES, "line 13: expected the 3 properties of a vertex"),
        ("a.ply", PLY + ROWS.replace("1 1 0", "1 1,5 0") + FACES, "line 13: expected finite numbers"),
        ("a.off", "OFF\n7 1 0\n" + ROWS + "4 0 1 2\n", "line 10: expected a count and that many numbers"),
        ("a.stl", STL[: STL.rindex("endfacet")], "cut short"),
        ("a.stl", STL.replace("vertex", "", 3), "found 6 vertices in 3 triangles"),
        ("a.glb", "{}", "not a valid .glb file"),
        ("a.obj", "# nothing\n", "no vertices"),
        ("a.obj", "v 1 2 3\nv 1 2\n", "line 2: .*three"),
        ("a.obj", "v 1 2 3\nv 1,5 2 3\n", "line 2: .*'1,5'"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\nf 0 1 2\n", "line 4: .*vertex that does not exist"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 2 0 0\nf 1 2 3\n", "no area"),
    ],
)
def test_broken_meshes(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        load_points(tmp_path / name, 10)


def test_off_mixes_pentagons_with_triangles(load_bytes):
    vertices = [[0, 0, 0], [2, 0, 0], [2, 1, 0], [1, 2, 0], [0, 1, 0], [1, -1, 0]]
    content = samples.off(vertices, [[0, 1, 2, 3, 4], [0, 5, 1]])
    assert load_bytes("a.off", content).tolist() == vertices
    assert (load_bytes("a.off", content, 8000)[:, 1] < 0).mean() == pytest.approx(1 / 4, abs=0.02)


def test_off_with_more_faces_than_it_declares_warns(load_bytes):
    with pytest.warns(UserWarning, match="read only the 1 faces that the header declares, of 2"):
        assert not load_bytes("a.off", samples.off().replace(b"7 2 0", b"7 1 0"), 50)[:, 2].any()


@pytest.mark.parametrize("lists", [None, [2, 1, 3, 2, 1, 3]])
@pytest.mark.parametrize("order", ["<", ">", None])
def test_ply_clouds_with_an_empty_element_and_lists_that_average_the_first(load_bytes, order, lists):
    content = samples.ply(VERTICES[:6], [], order=order, lists=lists)
    assert b"element face 0\nend_header" in content
    assert load_bytes("a.ply", content).tolist() == VERTICES[:6]


def test_ply_that_declares_a_list_and_writes_none(load_bytes):
    assert load_bytes("a.ply", (PLY.replace("element face 2\n", "") + ROWS).encode()).tolist() == VERTICES


@pytest.mark.parametrize("first", range(6))
@pytest.mark.parametrize(("name", "write"), [("a.obj", samples.obj), ("a.off", samples.off)])
def test_samples_stay_on_an_l_shaped_face(load_bytes, name, write, first):
    outline = np.array([[0, 0, 0], [2, 0, 0], [2, 1, 0], [1, 1, 0], [1, 2, 0], [0, 2, 0]])
    turn = Rotation.random(random_state=first).as_matrix()
    x, y, z = (load_bytes(name, write(outline @ turn.T, [np.roll(range(6), first)]), 6000) @ turn).T
    assert abs(z).max() < 1e-12 and not ((x > 1) & (y > 1)).any()
    assert [(x > 1).mean(), (y > 1).mean()] == pytest.approx([1 / 3, 1 / 3], abs=0.025)


def test_samples_stay_on_a_dart(load_bytes):
    x, y, _ = load_bytes("a.ply", samples.ply([[-1, 0, 0], [0, 1, 0], [1, 0, 0], [0, 2, 0]], [range(4)]), 500).T
    assert (y >= 1 - abs(x)).all() and (y <= 2 - 2 * abs(x)).all()


def test_glb_places_each_use_of_a_mesh_by_its_nodes(load_bytes):
    def edit(tree):
        quarter_turn = [0, 0, 0.5**0.5, 0.5**0.5]
        tree["cameras"] = [{"type": "perspective", "perspective": {"yfov": 1, "znear": 1, "aspectRatio": 1}}]
        tree["scenes"] = [{"nodes": [0, 2]}]
        tree["nodes"] = [{"translation": [9, 0, 0], "children": [1], "camera": 0}]
        tree["nodes"] += [{"mesh": 0, "rotation": quarter_turn, "scale": [2, 2, 2]}, {"mesh": 0}]

    expected = VERTICES + [[9 - 2 * y, 2 * x, 2 * z] for x, y, z in VERTICES]
    assert sorted(load_bytes("a.glb", samples.glb(edit)).round(9).tolist()) == sorted(expected)
    assert (load_bytes("a.glb", samples.glb(edit), 4000)[:, 0] > 4).mean() == pytest.approx(0.8, abs=0.03)


def test_glb_clouds_and_draco(load_bytes):
    assert load_bytes("a.glb", trimesh.PointCloud(VERTICES).export(file_type="glb"), 99).tolist() == VERTICES
    content = trimesh.exchange.gltf.export_glb(samples.MESH, extension_draco=True)
    assert b"KHR_draco" in content
    assert sorted(load_bytes("a.glb", content).round(2).tolist()) == sorted(VERTICES)
    with pytest.raises(ValueError, match="Draco stream is damaged"):
        load_bytes("a.glb", content.replace(b"DRACO", b"BROKE"))


def positions(tree):
    return tree["accessors"][tree["meshes"][0]["primitives"][0]["attributes"]["POSITION"]]


def test_glb_scales_normalised_integers(load_bytes):
    content = samples.glb(lambda tree: positions(tree).update(componentType=5121, normalized=True, max=[255] * 3))
    stored = np.array(VERTICES, "<f4").view("u1").ravel()[:21]
    assert load_bytes("a.glb", content).ravel().tolist() == (stored / 255).tolist()


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda tree: positions(tree).update(sparse={}), "sparse accessors"),
        (lambda tree: positions(tree).update(count=10**12), "over the limit"),
        (lambda tree: positions(tree).update(max=[1, 1, 1]), "outside the bounds"),
        (lambda tree: tree["meshes"][0]["primitives"][0].update(mode=6), "triangle fans"),
        (lambda tree: tree.update(extensionsUsed=["EXT_meshopt_compression"]), "EXT_meshopt_compression"),
        (lambda tree: tree["buffers"][0].update(uri="other.bin"), "data in other files"),
        (lambda tree: tree["nodes"][0].update(children=[0]), "two parents"),
    ],
)
def test_glb_is_refused_where_trimesh_would_be_wrong(load_bytes, edit, message):
    with pytest.raises(ValueError, match=f"a.glb: .*{message}"):
        load_bytes("a.glb", samples.glb(edit))
