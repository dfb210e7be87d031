"""Read a cloud from a text table: bytes to lines, lines to cells, cells to coordinates.

Errors start with the line that they are about. `load_points` adds the file.
"""

from pathlib import Path

import numpy as np

from fdiv_ot.data.arguments import Columns
from fdiv_ot.data.table.columns import find_coordinates, select_columns
from fdiv_ot.data.table.layout import parse_table
from fdiv_ot.data.table.numbers import parse_numbers
from fdiv_ot.data.text import decode

# A row costs about 0.5 kB while it is parsed, however short it is in the file.
MAX_LINES = 3_000_000


def read_table(path: Path, columns: Columns | None) -> np.ndarray:
    text = decode(path.read_bytes())
    if text.count("\n") > MAX_LINES:
        raise ValueError(f"the table is over the limit of {MAX_LINES:,} lines. Save the points as .npy.")
    table = parse_table(text.split("\n"))
    if columns is None:
        chosen = find_coordinates(table, xyz_first=path.suffix.lower() == ".xyz")
    else:
        chosen = select_columns(columns, table.names, table.width)
    cells = [row[column] for row in table.rows for column in chosen]

    def locate(cell: int) -> str:
        row, position = divmod(cell, len(chosen))
        return f"line {table.lines[row]}, column {chosen[position] + 1}"

    return parse_numbers(cells, locate, expect_comma=table.delimiter == ";").reshape(-1, len(chosen))
