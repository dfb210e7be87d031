"""Read a text .off file. trimesh refuses polygons of mixed sizes, and fans out those that are not convex."""

import re
import warnings
from pathlib import Path

import numpy as np

from fdiv_ot.data.formats.rows import Line, Rows, content_lines, spans
from fdiv_ot.data.guards import AGAIN, check_length
from fdiv_ot.data.surface import Mesh
from fdiv_ot.data.text import decode

# The prefixes announce texture coordinates, colours and normals. ModelNet has no space before the counts.
_COUNTS = re.compile(r"(?:ST)?C?N?C?OFF\s*(\d{1,18})\s+(\d{1,18})(?:\s+(\d{1,18}))?")


def read_off(path: Path) -> Mesh:
    lines = content_lines(decode(path.read_bytes()))
    header = 2 if lines and lines[0][1].endswith("OFF") else 1
    counts = _COUNTS.fullmatch(" ".join(text for _, text in lines[:header]))
    if counts is None:
        raise ValueError(f"not a valid .off file: it must start with OFF and the counts of vertices and faces. {AGAIN}")
    n, k, edges = map(int, counts.groups("0"))
    body = lines[header:]
    if k and len(body) > n + k and _are_faces(body[n:]):
        warnings.warn(f"{path}: read only the {k} faces that the header declares, of {len(body) - n}.", stacklevel=4)
    elif len(body) != n + k + edges:  # Few files list their edges.
        check_length(len(body), n + k, "rows")

    vertices, faces = Rows.parse(body[:n]), Rows.parse(body[n : n + k])
    points = vertices.coordinates(vertices.starts[:, None] + np.arange(3))
    sizes = faces.lengths(faces.starts)
    return Mesh(points, faces.numbers[spans(faces.starts + 1, sizes)], sizes)


def _are_faces(lines: list[Line]) -> bool:
    """Tell whether every line has the form of a face: a count of at least three, and that many numbers."""
    rows = Rows.parse(lines)
    sizes = rows.numbers[rows.starts]
    return bool(((sizes >= 3) & (sizes < rows.ends - rows.starts)).all())
