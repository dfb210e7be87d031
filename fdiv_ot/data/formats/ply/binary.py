"""Read the body of a binary .ply file."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from struct import Struct, calcsize

import numpy as np

from fdiv_ot.data.formats.ply.header import SURFACES, Element, Faces
from fdiv_ot.data.formats.rows import spans
from fdiv_ot.data.guards import AGAIN, check_length
from fdiv_ot.data.surface import Mesh


@dataclass(frozen=True)
class Body:
    raw: bytes
    order: str  # The byte order: "<" or ">".

    def size(self, kind: str) -> int:
        return calcsize(self.order + kind)

    def take(self, kind: str, positions: np.ndarray) -> np.ndarray:
        """Read the numbers that begin at these byte offsets. An offset out of range gives an arbitrary value."""
        every = np.ndarray(len(self.raw) - self.size(kind) + 1, self.order + kind, self.raw, strides=(1,))
        return every[positions.clip(0, len(every) - 1)]


def read_binary(raw: bytes, elements: list[Element], order: str) -> Mesh:
    body = Body(raw, order)
    faces: list[Faces] = []
    end = 0
    for element in elements:
        starts, end = _records(body, element, end)
        if element.name == "vertex":
            vertices = np.empty((element.count, 3))
            for axis, index in enumerate(element.axes()):
                vertices[:, axis] = body.take(element.properties[index].kind, _advance(body, element, starts, index))
        elif element.name in SURFACES:
            faces.append(element.faces(*_lists(body, element, starts, element.corners())))
    if raw[end:].strip():
        check_length(len(raw), end, "bytes of data")
    mesh = Mesh(vertices, *map(np.concatenate, zip(*faces, strict=True)))
    _check_vertex_count(mesh)
    return mesh


def _check_vertex_count(mesh: Mesh) -> None:
    """Refuse a mesh whose first faces were read as vertices, because the header declares too many vertices.

    The faces' small integers then read as subnormal floats, and the body can only end in the right place if a stray
    zero reads as a face without corners. A sound file may show either sign, so only the two together are an error.
    """
    last = abs(mesh.vertices[-1])
    if ((last > 0) & (last < np.finfo(np.float32).tiny)).any() and (mesh.sizes == 0).any():
        raise ValueError(f"the header declares more vertices than the file has. {AGAIN}")


def _lists(body: Body, element: Element, starts: np.ndarray, index: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the concatenated items of the list property `index` in every record, and the lists' lengths."""
    each, here = element.properties[index], _advance(body, element, starts, index)
    assert each.length_kind
    lengths = body.take(each.length_kind, here).astype(int)
    items = spans(here + body.size(each.length_kind), lengths, body.size(each.kind))
    return body.take(each.kind, items), lengths


def _advance(body: Body, element: Element, here: np.ndarray, properties: int) -> np.ndarray:
    """Move the byte offsets `here` from the starts of their records past the first `properties` properties."""
    for each in element.properties[:properties]:
        if each.length_kind is None:
            here = here + body.size(each.kind)
        else:
            lengths = body.take(each.length_kind, here).astype(int)
            lengths[(lengths < 0) | (lengths > len(body.raw))] = len(body.raw)  # Too long, but without overflow.
            here = here + body.size(each.length_kind) + lengths * body.size(each.kind)
    return here


def _records(body: Body, element: Element, start: int) -> tuple[np.ndarray, int]:
    """Return the byte offset of each record, and the end of the last. Records of one size take a vectorised path."""
    least = start + element.count * sum(body.size(each.length_kind or each.kind) for each in element.properties)
    if least > len(body.raw):
        check_length(len(body.raw), least, "bytes of data")
    size = next(_walk(body, element, start)) - start
    if start + size * element.count <= len(body.raw):
        bounds = start + size * np.arange(element.count + 1)
        if np.array_equal(_advance(body, element, bounds[:-1], len(element.properties)), bounds[1:]):
            return bounds[:-1], int(bounds[-1])
    walked = array("q", [start])
    walked.extend(_walk(body, element, start))
    return np.array(walked[:-1]), walked[-1]


def _walk(body: Body, element: Element, here: int) -> Iterator[int]:
    """Yield the byte offset at which each record ends, reading the records one at a time."""
    steps = [
        (each.length_kind and Struct(body.order + each.length_kind), body.size(each.kind))
        for each in element.properties
    ]
    limit = len(body.raw)
    for record in range(element.count):
        for prefix, size in steps:
            if not prefix:
                here += size
            elif here + prefix.size <= limit and (length := prefix.unpack_from(body.raw, here)[0]) >= 0:
                here += prefix.size + length * size
            else:
                here = limit + 1
        if here > limit:
            raise ValueError(f"the file is cut short or damaged at {element.name} {record} (counting from 0). {AGAIN}")
        yield here
