"""Read the body of a text .ply file, with every digit, whatever types its header declares."""

import numpy as np

from fdiv_ot.data.formats.ply.header import SURFACES, Element, Faces
from fdiv_ot.data.formats.rows import Line, Rows, spans
from fdiv_ot.data.guards import check_length
from fdiv_ot.data.surface import Mesh


def read_text(lines: list[Line], elements: list[Element]) -> Mesh:
    check_length(len(lines), sum(element.count for element in elements), "rows")
    faces: list[Faces] = []
    first = 0
    for element in elements:
        rows = Rows.parse(lines[first : first + element.count])
        first += element.count
        positions = _positions(rows, element)
        if element.name == "vertex":
            vertices = rows.coordinates(np.column_stack([positions[axis] for axis in element.axes()]))
        elif element.name in SURFACES:
            lists = positions[element.corners()]
            sizes = rows.lengths(lists)
            faces.append(element.faces(rows.numbers[spans(lists + 1, sizes)], sizes))
    return Mesh(vertices, *map(np.concatenate, zip(*faces, strict=True)))


def _positions(rows: Rows, element: Element) -> list[np.ndarray]:
    """Return, for each property, the index in `rows.numbers` at which it begins in each row."""
    positions = [rows.starts]
    for each in element.properties:
        here = positions[-1]
        if each.length_kind is None:
            positions.append(here + 1)
        elif (here == rows.ends).all():  # Blender declares a list that it does not write, if there are no faces.
            positions.append(here)
        else:
            positions.append(here + 1 + rows.lengths(here))
    rows.check(positions[-1] == rows.ends, f"the {len(element.properties)} properties of a {element.name}")
    return positions
