"""Read a cloud from a text table: bytes to lines, lines to cells, cells to coordinates.

Errors start with the line that they are about. `load_points` adds the file.
"""

from contextlib import suppress
from pathlib import Path

import numpy as np

from fdiv_ot.data.arguments import Columns
from fdiv_ot.data.table.clean import read_clean
from fdiv_ot.data.table.columns import find_coordinates, select_columns
from fdiv_ot.data.table.dialects import unwrap
from fdiv_ot.data.table.layout import SAMPLE_LINES, Table, check_end, parse_table
from fdiv_ot.data.table.numbers import parse_numbers
from fdiv_ot.data.text import decode, read_head

# A row costs about 0.5 kB while it is parsed cell by cell, however short it is in the file.
MAX_LINES = 3_000_000


def read_table(path: Path, columns: Columns | None) -> np.ndarray:
    points = _read_quickly(path, columns)
    return _read_carefully(path, columns) if points is None else points


def _read_quickly(path: Path, columns: Columns | None) -> np.ndarray | None:
    """Infer the layout from the first lines, and let NumPy read the rows. Return None if that does not work."""
    with suppress(ValueError):  # The whole file explains an error better.
        text, encoding = read_head(path, 2 * SAMPLE_LINES)
        head, chosen = _lay_out(text, path, columns)
        if len(head.rows) >= SAMPLE_LINES:
            return read_clean(path, encoding, head, chosen)
    return None


def _read_carefully(path: Path, columns: Columns | None) -> np.ndarray:
    """Parse every cell in Python, which handles untidy tables and gives the line and column of an error."""
    text = decode(path.read_bytes())
    if text.count("\n") > MAX_LINES:
        raise ValueError(
            f"the table is over the limit of {MAX_LINES:,} lines, for one with anything but plain rows of numbers. "
            "Save the points as .npy."
        )
    table, chosen = _lay_out(text, path, columns)
    check_end(table)
    cells = [row[column] for row in table.rows for column in chosen]

    def locate(cell: int) -> str:
        row, position = divmod(cell, len(chosen))
        return f"line {table.lines[row]}, column {chosen[position] + 1}"

    return parse_numbers(cells, locate, expect_comma=table.delimiter == ";").reshape(-1, len(chosen))


def _lay_out(text: str, path: Path, columns: Columns | None) -> tuple[Table, list[int]]:
    """Parse the text, and return the table with the positions of its coordinate columns."""
    suffix = path.suffix.lower()
    positions = [column for column in columns or () if not isinstance(column, str) and column >= 0]
    needed = max(positions) + 1 if columns and len(positions) == len(columns) else None
    table = parse_table(unwrap(text, suffix).split("\n"), needed)
    if columns is None:
        return table, find_coordinates(table, suffix)
    return table, select_columns(columns, table.names, table.width)
