"""Read the vertices and faces of an .obj file. trimesh misreads short vertices and relative indices."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fdiv_ot.data.guards import AGAIN
from fdiv_ot.data.surface import Mesh
from fdiv_ot.data.text import decode


def read_obj(path: Path) -> Mesh:
    vertices: list[list[float]] = []
    corners: list[int] = []
    sizes: list[int] = []
    for number, (key, *values) in _statements(decode(path.read_bytes())):
        try:
            if len(values) < 3:
                raise ValueError("expected at least three values")
            if key == "v":
                vertices.append([float(value) for value in values[:3]])
            else:
                corners += [_vertex(corner, len(vertices)) for corner in values]
                sizes.append(len(values))
        except ValueError as error:
            raise ValueError(f"line {number}: {error}. Correct the line, or export the file again.") from None
    if not vertices:
        raise ValueError(f"found no vertices with x, y and z. {AGAIN}")
    return Mesh(np.array(vertices), np.array(corners), np.array(sizes, dtype=int))


def _statements(text: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the words of each vertex and face.

    A backslash continues only those, since a comment or a name may well end in one.
    """
    lines = enumerate((line.partition("#")[0].rstrip() for line in text.split("\n")), 1)
    for number, line in lines:
        words = line.removesuffix("\\").split()
        if words and words[0] in ("v", "f"):
            while line.endswith("\\"):
                _, line = next(lines, (0, ""))
                words += line.removesuffix("\\").split()
            yield number, words


def _vertex(corner: str, so_far: int) -> int:
    """Return the 0-based vertex index of `vertex/texture/normal`. A negative one counts back from the last read."""
    index = int(corner.partition("/")[0])
    if index == 0 or index < -so_far:
        raise ValueError("a face refers to a vertex that does not exist")
    return index - 1 if index > 0 else so_far + index
