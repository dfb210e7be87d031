"""One small mesh, written in every format: by the format's library where there is one."""

import io
import json
import struct

import laspy
import lzf
import numpy as np
import trimesh

# A unit square at z = 0, and a triangle of three times its area at z = 1.
VERTICES = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [3, 0, 1], [0, 2, 1]]
POLYGONS = [[0, 1, 2, 3], [4, 5, 6]]
MESH = trimesh.Trimesh(VERTICES, [[0, 1, 2], [0, 2, 3], [4, 5, 6]])


def rows(table, end="\n"):
    return "".join(" ".join(map(str, row)) + end for row in table)


def counted(lists):
    return [[len(items), *items] for items in lists]


def off(vertices=VERTICES, faces=POLYGONS):
    return f"OFF\n{len(vertices)} {len(faces)} 0\n{rows(vertices)}{rows(counted(faces))}".encode()


def obj(vertices=VERTICES, faces=POLYGONS):
    lines = [["v", *vertex] for vertex in vertices] + [["f", *np.add(face, 1)] for face in faces]
    return rows(lines).encode()


def ply(vertices=VERTICES, faces=POLYGONS, *, order="<", lists=None, notes=()):
    """`order` is None for text. `lists` has the length of a list between each vertex's x and y."""
    form = {None: "ascii", "<": "binary_little_endian", ">": "binary_big_endian"}[order]
    header = ["ply", f"format {form} 1.0", f"element vertex {len(vertices)}", "property float x"]
    header += ["property list uchar int views"] * bool(lists) + ["property float y", "property float z"]
    header += [f"element face {len(faces)}"] + ["property list uchar int vertex_indices"] * bool(faces)
    records = [("3f", vertex) for vertex in vertices]
    if lists:
        records = [(f"fB{k}i2f", [x, k, *range(k), y, z]) for (x, y, z), k in zip(vertices, lists, strict=True)]
    records += [(f"B{face[0]}i", face) for face in counted(faces)]
    head = "\n".join([*header, *notes, "end_header\n"]).encode("latin-1")
    if order is None:
        return head + rows(values for _, values in records).encode()
    return head + b"".join(struct.pack(order + layout, *values) for layout, values in records)


def pcd(form, vertices=VERTICES):
    """With a field of several numbers first, a z of another type, and padding."""
    fields = [("h", "<u2", 3), ("x", "<f4"), ("y", "<f4"), ("z", "<f8"), ("_", "u1", 4)]
    points = np.zeros(len(vertices), fields)
    points["h"], (points["x"], points["y"], points["z"]) = 9, np.transpose(vertices)
    head = (
        "# .PCD v0.7\nVERSION 0.7\nFIELDS h x y z _\nSIZE 2 4 4 8 1\nTYPE U F F F U\nCOUNT 3 1 1 1 4\n"
        f"WIDTH {len(points)}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {len(points)}\nDATA {form}\n"
    ).encode()
    if form == "ascii":
        return head + rows([[9, 9, 9, *vertex, 0, 0, 0, 0] for vertex in vertices], " \n").encode()
    if form == "binary":
        return head + points.tobytes()
    unpacked = b"".join(points[name].tobytes() for name in points.dtype.names)
    packed = lzf.compress(unpacked)
    return head + struct.pack("<II", len(packed), len(unpacked)) + packed


def las(vertices=VERTICES, *, point_format=3, compress=False):
    header = laspy.LasHeader(point_format=point_format)
    header.scales, header.offsets = np.full(3, 2.0**-10), np.floor(np.min(vertices, axis=0)) - 5
    header.add_extra_dim(laspy.ExtraBytesParams("echo", "u2"))
    scan, stream = laspy.LasData(header), io.BytesIO()
    scan.x, scan.y, scan.z = np.transpose(vertices)
    scan.write(stream, do_compress=compress, laz_backend=laspy.LazBackend.Lazrs)
    return stream.getvalue()


def npz(save=np.savez, **arrays):
    stream = io.BytesIO()
    save(stream, **arrays)
    return stream.getvalue()


def glb(edit, geometry=MESH):
    """trimesh's export, after `edit` has changed its description."""
    raw = geometry.export(file_type="glb")
    end = 20 + int.from_bytes(raw[12:16], "little")
    tree = json.loads(raw[20:end])
    edit(tree)
    text = json.dumps(tree).encode()
    text += b" " * (-len(text) % 4)
    return raw[:8] + struct.pack("<II", 20 + len(text) + len(raw[end:]), len(text)) + b"JSON" + text + raw[end:]


MESHES = {
    "text.ply": ply(order=None),
    "little.ply": ply(),
    "big.ply": ply(order=">"),
    "triangles.ply": MESH.export(file_type="ply"),
    "lists.ply": ply(lists=[2, 1, 3, 2, 1, 3, 2]),
    "text lists.ply": ply(order=None, lists=[2, 1, 3, 2, 1, 3, 0]),
    "plain.off": off(),
    "plain.obj": obj(),
    "binary.stl": MESH.export(file_type="stl"),
    "text.stl": MESH.export(file_type="stl_ascii").encode(),
    "plain.glb": MESH.export(file_type="glb"),
}
CLOUDS = {
    "text.pcd": pcd("ascii"),
    "binary.pcd": pcd("binary"),
    "compressed.pcd": pcd("binary_compressed"),
    "old.las": las(),
    "new.las": las(point_format=7),
    "old.laz": las(compress=True),
    "new.laz": las(point_format=7, compress=True),
    "plain.npz": npz(a=VERTICES),
    "compressed.npz": npz(np.savez_compressed, normals=np.ones((7, 3)), points=VERTICES),
    "cloud.ply": ply(faces=[]),
    "cloud.off": off(faces=[]),
}
