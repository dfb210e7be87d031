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
    """The file repeats a vertex in each of its triangles. It is returned once, where it first appears."""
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
    """Many binary files start with `solid` too, but their count of triangles has a zero byte."""
    start = raw[:1024].decode(encoding_of(raw), errors="replace").lstrip("\ufeff \t\r\n")
    return start.lower().startswith("solid") and "\0" not in start


def _one_solid(text: str) -> tuple[bytes, int]:
    """All facets as one nameless solid, and their number. trimesh would drop a solid that is cut short."""
    ends = _SOLID.findall(text)
    if not ends or not ends[-1]:
        raise ValueError(f"the file is cut short: it does not end with endsolid. {AGAIN}")
    facets = _SOLID.sub("", text)
    return f"solid\n{facets.replace('normal', '')}\nendsolid".encode(), facets.count("normal")


def _welded(corners: np.ndarray) -> Mesh:
    keys = (corners + 0.0).view("V24").ravel()  # Adding 0 turns -0 into 0.
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    kept = np.sort(firsts)
    return Mesh.of_triangles(corners[kept], np.searchsorted(kept, firsts)[groups].reshape(-1, 3))
