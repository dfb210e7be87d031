"""Read the scene of a .glb file through trimesh, with each mesh where its nodes place it."""

import io
import json
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fdiv_ot.data.guards import AGAIN, check_bounds, check_length, check_point_count, parsing, require
from fdiv_ot.data.surface import Mesh

MAGIC = b"glTF\2\0\0\0"
JSON_START = 20  # The four bytes before the description's type give its length.
SKINNED = "skinned"
DRACO = "KHR_draco_mesh_compression"
MODES = (0, 1, 4, 5)  # Points, lines, triangles and their strips. trimesh skips the others.
# Extensions that move or encode vertices, and that trimesh ignores.
UNREAD = ("EXT_meshopt_compression", "KHR_meshopt_compression", "EXT_mesh_gpu_instancing")

Json = dict[str, Any]


def read_glb(path: Path) -> Mesh:
    gltf = require("trimesh.exchange.gltf", "trimesh")
    raw = path.read_bytes()
    if raw[:8] != MAGIC:
        raise ValueError("not a valid .glb file of glTF 2. Export it as binary glTF 2.0.")
    declared = int.from_bytes(raw[8:12], "little")
    check_length(min(len(raw), declared), declared, "bytes")
    end = JSON_START + int.from_bytes(raw[12:16], "little")
    with parsing(".glb"):
        tree = json.loads(raw[JSON_START:end])
        primitives = [primitive for mesh in tree.get("meshes", []) for primitive in mesh["primitives"]]
        unread = next(_unread_features(tree, primitives), None)
        longest = max((abs(int(accessor["count"])) for accessor in tree.get("accessors", [])), default=0)
    if unread:
        raise ValueError(f"cannot read a .glb file with {unread}. Export it without, or as .ply.")
    check_point_count(longest)

    with parsing(".glb"):
        # With no resolver, trimesh opens no other file.
        scene = gltf.load_glb(io.BytesIO(_with_marked_nodes(tree, raw[end:])), skip_materials=True)
        is_morphed = any(any(each.get("weights", [])) for each in (*tree.get("meshes", []), *tree.get("nodes", [])))
        pairs = zip(scene["geometry"].items(), primitives, strict=True)
        parts = {
            name: _part(loaded, tree["accessors"][each["attributes"]["POSITION"]]) for (name, loaded), each in pairs
        }
        placed = [(parts[name], matrix) for name, matrix in _instances(scene)]
    check_point_count(sum(max(len(part.vertices), len(part.sizes)) for part, _ in placed))
    if is_morphed:
        warnings.warn(f"{path}: its morph weights are not applied. Apply them before you export it.", stacklevel=4)
    return _joined(placed)


def _with_marked_nodes(tree: Json, buffers: bytes) -> bytes:
    """Return the file with node names that tell of a skin, and without cameras, whose transforms trimesh would lose."""
    for number, node in enumerate(tree.get("nodes", [])):
        node["name"] = f"{SKINNED if 'skin' in node else 'node'} {number}"
        node.pop("camera", None)
    text = json.dumps(tree).encode()
    text += b" " * (-len(text) % 4)
    return struct.pack("<8sII4s", MAGIC, JSON_START + len(text) + len(buffers), len(text), b"JSON") + text + buffers


def _unread_features(tree: Json, primitives: list[Json]) -> Iterator[str]:
    """Yield the features of the file that trimesh would silently skip or fill with zeros."""
    yield from (name for name in UNREAD if name in tree.get("extensionsUsed", []))
    if any(not buffer.get("uri", "data:").startswith("data:") for buffer in tree.get("buffers", [])):
        yield "data in other files"
    for primitive in primitives:
        if primitive.get("mode", 4) not in MODES:
            yield "triangle fans, line strips or line loops"
        if DRACO in primitive.get("extensions", {}):
            require("DracoPy", "DracoPy")
            continue
        for index in (primitive["attributes"]["POSITION"], primitive.get("indices")):
            if index is not None and (
                "sparse" in tree["accessors"][index] or "bufferView" not in tree["accessors"][index]
            ):
                yield "sparse accessors"


def _part(loaded: Json, accessor: Json) -> Mesh:
    """Convert one primitive that trimesh has loaded to a mesh, and check it against its accessor's bounds."""
    stored = loaded["vertices"]
    vertices = stored.astype(np.float64).reshape(accessor["count"], 3)
    if "bufferView" not in accessor and not vertices.any():
        raise ValueError("the Draco stream is damaged")
    box = np.array([accessor.get("min", [0] * 3), accessor.get("max", [0] * 3)], dtype=np.float64)
    check_bounds(vertices, box[0], box[1])
    if accessor.get("normalized"):
        vertices = np.maximum(vertices / np.iinfo(stored.dtype).max, -1)
    return Mesh.of_triangles(vertices, np.array(loaded.get("faces", []), dtype=int).reshape(-1, 3))


def _instances(scene: Json) -> list[tuple[str, np.ndarray]]:
    """List each instance of a mesh with its world matrix, in mesh order. trimesh lists a node after its parent."""
    world = {scene["base_frame"]: np.eye(4)}
    uses: dict[str, list[np.ndarray]] = {name: [] for name in scene["geometry"]}
    for edge in scene["graph"]:
        if edge["frame_to"] in world:
            raise ValueError("a node has two parents")
        world[edge["frame_to"]] = world[edge["frame_from"]] @ edge["matrix"]
        if "geometry" in edge:
            # In glTF 2 only the joints place a skinned mesh, so its node's transform does not count.
            uses[edge["geometry"]].append(
                np.eye(4) if edge["frame_to"].startswith(SKINNED) else world[edge["frame_to"]]
            )
    if not scene["graph"]:
        return [(name, np.eye(4)) for name in uses]
    return [(name, matrix) for name, matrices in uses.items() for matrix in matrices]


def _joined(placed: list[tuple[Mesh, np.ndarray]]) -> Mesh:
    """Transform each instance to world coordinates, and concatenate them into one mesh."""
    if not placed:
        raise ValueError(f"the scene holds no points. {AGAIN}")
    vertices = [part.vertices @ matrix[:3, :3].T + matrix[:3, 3] for part, matrix in placed]
    firsts = np.cumsum([0, *map(len, vertices[:-1])])
    corners = [part.corners + first for (part, _), first in zip(placed, firsts, strict=True)]
    return Mesh.of_triangles(np.concatenate(vertices), np.concatenate(corners).reshape(-1, 3))
