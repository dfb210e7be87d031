import builtins
import io

import pytest
import torch
import trimesh

from fdiv_ot.data import load_points

# A unit square at z = 0, and a triangle of three times its area at z = 1.
VERTICES = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [3, 0, 1], [0, 2, 1]]
ROWS = "".join("{} {} {}\n".format(*vertex) for vertex in VERTICES)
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
MESHES = {
    "text.ply": (PLY + ROWS + FACES).encode(),
    "binary.ply": trimesh.Trimesh(VERTICES, [[0, 1, 2], [0, 2, 3], [4, 5, 6]]).export(file_type="ply"),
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


@pytest.mark.parametrize("name", ["a.obj", "text.ply"])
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
