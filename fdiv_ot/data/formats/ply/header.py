"""Parse the elements that a .ply header declares, and find the properties that make up the mesh."""

from dataclasses import dataclass, field

import numpy as np

from fdiv_ot.data.formats.rows import Line
from fdiv_ot.data.guards import AGAIN

Faces = tuple[np.ndarray, np.ndarray]

# The code of each type, which is the same in `struct` and NumPy.
_TYPES = {
    **{"char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I", "float": "f", "double": "d"},
    **{"int8": "b", "uint8": "B", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "int64": "q"},
    **{"uint64": "Q", "float16": "e", "float32": "f", "float64": "d"},
}
SURFACES = ("face", "tristrips")  # These elements hold lists of vertices.
_CORNERS = ("vertex_indices", "vertex_index")


@dataclass(frozen=True)
class Property:
    name: str
    kind: str
    length_kind: str | None = None  # The type of the length, if the property is a list.


@dataclass(frozen=True)
class Element:
    name: str
    count: int
    properties: list[Property] = field(default_factory=list)

    def axes(self) -> list[int]:
        """Return the positions of x, y and z among the properties."""
        names = [None if each.length_kind else each.name.lower() for each in self.properties]
        if any(names.count(axis) != 1 for axis in "xyz"):
            raise ValueError(f"found no vertices with x, y and z. {AGAIN}")
        return [names.index(axis) for axis in "xyz"]

    def faces(self, corners: np.ndarray, sizes: np.ndarray) -> Faces:
        """Return the corners and the sizes of the faces, given the element's concatenated lists and their lengths."""
        if self.name == "face":
            return corners, sizes
        # Any three vertices in a row make a triangle of a strip. -1 and the end of a list begin a new strip.
        strips = np.insert(corners.astype(np.float64), np.cumsum(sizes), -1)
        triangles = np.column_stack([strips[:-2], strips[1:-1], strips[2:]])
        triangles = triangles[(triangles != -1).all(axis=1)]
        return triangles.ravel(), np.full(len(triangles), 3)

    def corners(self) -> int:
        """Return the position, among the properties, of the list of a face's vertices."""
        lists = [index for index, each in enumerate(self.properties) if each.length_kind]
        if not lists:
            raise ValueError(f"the faces have no list of vertices. {AGAIN}")
        return next((index for index in lists if self.properties[index].name in _CORNERS), lists[0])


def parse_header(lines: list[Line]) -> list[Element]:
    """Return the non-empty elements in the file's order. Exactly one of them is `vertex`."""
    if not lines or lines[0][1].lower() != "ply":
        raise ValueError(f"not a valid .ply file: it must start with ply. {AGAIN}")
    elements: list[Element] = []
    for number, text in lines:
        match text.split():
            case ["element", name, count, *_] if count.isdecimal():
                elements.append(Element(name, int(count)))
            case ["property", kind, name, *_] if elements and kind in _TYPES:
                elements[-1].properties.append(Property(name, _TYPES[kind]))
            case ["property", "list", length, kind, name, *_] if elements and _is_integer(length) and kind in _TYPES:
                elements[-1].properties.append(Property(name, _TYPES[kind], _TYPES[length]))
            case ["element" | "property", *_]:
                raise ValueError(f"line {number}: cannot read {text[:60]!r}. {AGAIN}")
    elements = [element for element in elements if element.count and element.properties]
    if [element.name for element in elements].count("vertex") != 1:
        raise ValueError(f"found no vertices with x, y and z. {AGAIN}")
    return elements


def _is_integer(kind: str) -> bool:
    return kind in _TYPES and _TYPES[kind] not in "efd"
