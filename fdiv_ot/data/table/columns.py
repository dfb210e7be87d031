"""Decide which columns are the coordinates."""

from fdiv_ot.data.arguments import Columns
from fdiv_ot.data.table.layout import SAMPLE_LINES, Table
from fdiv_ot.data.table.names import axis_of, axis_within, is_annotation
from fdiv_ot.data.table.numbers import is_word

SIX_COLUMNS = (".xyzn", ".xyzrgb", ".pwn")  # A point, and its normal or colour.
XYZ_FIRST = (".xyz", ".pts", ".asc", *SIX_COLUMNS)  # Formats whose rows start with the point.

_ATOMIC_NUMBERS = {str(number) for number in range(1, 119)}
_FEWEST_ROW_NUMBERS = 4  # A shorter run such as 0, 1, 2 is too likely to be chance.


def select_columns(columns: Columns, names: list[str], width: int) -> list[int]:
    """Turn the caller's names and positions into positions."""
    folded = [name.casefold() for name in names]
    chosen = []
    for column in columns:
        if not isinstance(column, str):
            if not 0 <= column < width:
                raise ValueError(f"columns has {column}, but positions run from 0 to {width - 1}.")
            chosen.append(column)
        elif names.count(column) == 1:
            chosen.append(names.index(column))
        elif folded.count(column.casefold()) == 1:
            chosen.append(folded.index(column.casefold()))
        else:
            raise ValueError(
                f"columns has {column!r}, which is not the name of exactly one column "
                f"(names: {', '.join(names) or 'none'}). Give its position instead, counting from 0."
            )
    return chosen


def find_coordinates(table: Table, suffix: str) -> list[int]:
    """Return the positions of the columns named x, y and z, or else of the two or three numeric columns."""
    named = _named_axes(table)
    if "x" in named and "y" in named:
        return [named[axis] for axis in sorted(named)]

    numeric = [column for column in range(table.width) if _holds_numbers(table, column)]
    if table.names:
        numeric = [column for column in numeric if not is_annotation(table.names[column])]
        if named and len(numeric) > len(named):
            raise _ambiguous(table, "the header does not name both x and y")
    elif suffix in SIX_COLUMNS and len(numeric) == 6:
        return numeric[:3]
    elif suffix in XYZ_FIRST:
        if suffix == ".xyz" and len(numeric) > 3 and _has_atomic_numbers(table):
            raise _ambiguous(table, "column 1 may be a coordinate or an atomic number")
        numeric = numeric[:3]
    if len(numeric) < 2:
        raise _ambiguous(table, "fewer than two columns hold coordinates")
    if len(numeric) > 3:
        raise _ambiguous(table, f"{len(numeric)} columns could be coordinates, and none are named x and y")
    follows_labels = suffix in XYZ_FIRST and numeric[0] > 0
    if len(numeric) == 3 and not follows_labels and _counts_rows(table, numeric[0]):
        raise _ambiguous(table, f"column {numeric[0] + 1} may be a coordinate or a row number")
    return numeric


def _named_axes(table: Table) -> dict[str, int]:
    """Map each axis to the column that names it. Plain names win, so that `x` is not confused with `normal_x`."""
    plain, loose = ([read(name) for name in table.names] for read in (axis_of, axis_within))
    axes = plain if "x" in plain and "y" in plain else loose
    for axis in "xyz":
        if axes.count(axis) > 1:
            raise _ambiguous(table, f"{axes.count(axis)} columns could be {axis}")
        if axis in loose and axis not in axes:
            raise _ambiguous(table, f"{table.names[loose.index(axis)]!r} may or may not be {axis}")
    return {axis: column for column, axis in enumerate(axes) if axis}


def _holds_numbers(table: Table, column: int) -> bool:
    """Tell whether any sampled cell of the column is numeric. Its other cells are then errors, not labels."""
    return any(row[column].strip() and not is_word(row[column]) for row in table.rows[:SAMPLE_LINES])


def _counts_rows(table: Table, column: int) -> bool:
    """Tell whether the column looks like row numbers, counting from 0 or 1."""
    cells = [row[column].strip() for row in table.rows[:SAMPLE_LINES]]
    runs = ([str(first + row) for row in range(len(cells))] for first in (0, 1))
    if len(cells) < _FEWEST_ROW_NUMBERS or cells not in runs:
        return False
    return all(row[column].strip() != cells[0] for row in table.rows[SAMPLE_LINES:])  # A grid's x starts again.


def _has_atomic_numbers(table: Table) -> bool:
    """Tell whether the table looks like a molecule: a count, a comment, and rows that start with an atomic number."""
    rows = table.rows[:SAMPLE_LINES]
    is_molecule = table.count is not None and (table.count[0], table.lines[0]) == (1, 3)
    return is_molecule and all(row[0] in _ATOMIC_NUMBERS and "." in row[1] for row in rows)


def _ambiguous(table: Table, cause: str) -> ValueError:
    return ValueError(
        f"line {table.names_line or table.lines[0]}: {cause}. Name the coordinates x, y, z in a header, "
        "or choose them as in columns=[0, 1, 2]."
    )
