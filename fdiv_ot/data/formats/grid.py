"""Read an Esri grid of heights, which shares the suffix .asc with tables of points."""

import re
from itertools import takewhile
from pathlib import Path

import numpy as np

from fdiv_ot.data.formats.rows import Rows, content_lines
from fdiv_ot.data.guards import AGAIN, check_length, parsing
from fdiv_ot.data.surface import Mesh
from fdiv_ot.data.text import decode, read_head

NO_DATA = -9999  # Marks a cell without data, unless the header names another value.

_HEADER_LINES = 10
_ENTRY = re.compile(r"(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)\s+(\S+)", re.IGNORECASE)


def is_grid(path: Path) -> bool:
    text, _ = read_head(path, _HEADER_LINES)
    return {"ncols", "nrows"} <= {entry[1].lower() for entry in _ENTRY.finditer(text)}


def read_grid(path: Path) -> Mesh:
    """Read the centre and height of each cell that has data, row by row from the north."""
    lines = content_lines(decode(path.read_bytes()))
    entries = list(takewhile(bool, (_ENTRY.fullmatch(text) for _, text in lines)))
    with parsing(".asc"):
        header = {entry[1].lower(): float(entry[2]) for entry in entries if entry}
        rows, columns = int(header["nrows"]), int(header["ncols"])
        (west, dx), (south, dy) = _axis(header, "x"), _axis(header, "y")
    if min(rows, columns, dx, dy) <= 0:
        raise ValueError(f"the grid's sizes must be positive. {AGAIN}")
    body = Rows.parse(lines[len(entries) :])
    heights = body.numbers
    check_length(len(heights), rows * columns, "cells")
    body.check(~np.logical_or.reduceat(np.isinf(heights), body.starts), "finite numbers")
    cells = np.flatnonzero((heights != header.get("nodata_value", NO_DATA)) & ~np.isnan(heights))
    row, column = np.divmod(cells, columns)
    return Mesh(np.column_stack([west + dx * column, south + dy * (rows - 1 - row), heights[cells]]))


def _axis(header: dict[str, float], axis: str) -> tuple[float, float]:
    """Return the centre of the first cell along the axis, and the cell size."""
    step = header.get(f"d{axis}") or header["cellsize"]
    centre = header.get(f"{axis}llcenter")
    return header[f"{axis}llcorner"] + step / 2 if centre is None else centre, step
