"""Read an .stl file, text or binary, through trimesh."""

import io
import re
from pathlib import Path

import numpy as np

from fdiv_ot.data.guards import AGAIN, check_length, parsing, require
from fdiv_ot.data.surface import Mesh
from fdiv_ot.data.text import decode, encoding_of

HEADER_BYTES = 84  # Of a binary file. The last four count its triangles.
TRIANGLE_BYTES = 50

_SOLID = re.compile(r"^[ \t]*(end ?)?solid.*", re.MULTILINE)


def read_stl(path: Path) -> Mesh:
    """Read the mesh. The file repeats a vertex in each of its triangles, and only its first occurrence is kept."""
    stl = require("trimesh.exchange.stl", "trimesh")
    raw = path.read_bytes()
    count = int.from_bytes(raw[HEADER_BYTES - 4 : HEADER_BYTES], "little")
    size = HEADER_BYTES + TRIANGLE_BYTES * count
    if _is_text(raw):
        parse = stl.load_stl_ascii
        raw, count = _one_solid(decode(raw).lower())
    else:
        parse = stl.load_stl_binary
        is_padded = len(raw) > size and len(raw) - size < TRIANGLE_BYTES and raw[size:].isspace()
        raw = raw[:size] if is_padded else raw
        check_length(len(raw), size, "bytes")
    with parsing(".stl"):
        corners = np.asarray(parse(io.BytesIO(raw)).get("vertices", np.empty((0, 3))), dtype=np.float64)
    if len(corners) != 3 * count:
        raise ValueError(f"found {len(corners):,} vertices in {count:,} triangles. {AGAIN}")
    return _welded(corners)


def _is_text(raw: bytes) -> bool:
    """Tell text from binary. Many binary files start with `solid` too, but their triangle count has a zero byte."""
    start = raw[:1024].decode(encoding_of(raw), errors="replace").lstrip("\ufeff \t\r\n")
    return start.lower().startswith("solid") and "\0" not in start


def _one_solid(text: str) -> tuple[bytes, int]:
    """Merge all facets into one unnamed solid, and count them. trimesh would silently drop a truncated solid."""
    ends = _SOLID.findall(text)
    if not ends or not ends[-1]:
        raise ValueError(f"the file is cut short: it does not end with endsolid. {AGAIN}")
    facets = _SOLID.sub("", text)
    return f"solid\n{facets.replace('normal', '')}\nendsolid".encode(), facets.count("normal")


def _welded(corners: np.ndarray) -> Mesh:
    """Build a mesh from the corners of triangles, merging duplicate vertices in order of first occurrence."""
    keys = (corners + 0.0).view("V24").ravel()  # Adding 0 turns -0 into 0.
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    kept = np.sort(firsts)
    return Mesh.of_triangles(corners[kept], np.searchsorted(kept, firsts)[groups].reshape(-1, 3))
