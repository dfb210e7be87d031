"""Find a table's header and rows among titles, comments and blank lines."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from fdiv_ot.data.table.cells import COMMENT_MARK, DELIMITERS, detect_delimiter, split_line, split_rows, strip_comment
from fdiv_ot.data.table.names import axis_of, axis_within
from fdiv_ot.data.table.numbers import is_number, is_word

SAMPLE_LINES = 200  # The layout is inferred from this many lines with content.
SUMMARIES = ("total", "sum", "mean", "average")

_CONTENT = re.compile(r'[^\s,;|"]')
_PROSE = {"and", "vs", "vs.", "versus", "against", "of"}  # `x and y` is a title, not three names.


@dataclass(frozen=True)
class Table:
    delimiter: str
    width: int
    names: list[str]  # Empty without a header.
    names_line: int  # The header's line number, from 1. It is 0 without a header.
    rows: list[list[str]]  # Each has at least `width` cells.
    lines: list[int]  # Where each row is in the file, from 1.
    count: tuple[int, int] | None  # The line that first declares a number of points, and the sum of all that do.
    is_ragged: bool  # Whether rows may go on past `width`.


def parse_table(lines: list[str], needed: int | None) -> Table:
    """Find the delimiter, the header and the rows, and check the rows' widths.

    `needed` is how many columns the caller asks for by position. Rows may then differ in width beyond those.
    """
    content = [strip_comment(line) for line in lines]
    filled = list(islice((i for i, line in enumerate(content) if _CONTENT.search(line)), SAMPLE_LINES))
    delimiter = detect_delimiter([content[i] for i in filled])
    sample = {i: split_line(content[i], delimiter) for i in filled}
    typical = _first_typical_row(sample)
    example = sample[typical]

    header, names = _find_header(lines[:typical], delimiter, len(example))
    named_axes = any(map(axis_within, names))
    start = next(i for i in filled if i > header and not _is_preamble(sample[i], example, named_axes, needed))
    if not names:
        header, names = _commented_header(lines[:start], delimiter, len(example))
    width, model = (len(names), header) if names else (len(example), typical)

    is_ragged = False
    widths = {len(sample[i]) for i in filled if i >= start}
    if needed is not None and needed <= max(widths):
        # Rows that agree with each other and not with their header are split wrongly, or shifted.
        is_ragged = not names or width in widths or len(widths) > 1
        width = needed if is_ragged else width
    count = next(((i + 1, int(sample[i][0])) for i in reversed(filled) if i < start and _is_count(sample[i])), None)

    rows: list[list[str]] = []
    numbers = []
    for number, row in split_rows(content[start:], delimiter, start + 1):
        if not "".join(row).strip():
            continue
        if count and count[1] == len(rows) and len(example) > 1 and _is_count(row):  # The next scan of a .pts file.
            count = count[0], count[1] + int(row[0])
            continue
        if len(row) < width or (len(row) > width and not is_ragged and "".join(row[width:]).strip()):
            raise _wrong_width(number, len(row), width, None if is_ragged else model + 1)
        rows.append(row)
        numbers.append(number)

    table = Table(delimiter, width, names, header + 1, rows, numbers, count, is_ragged)
    _check_start(table)
    return table


def _wrong_width(line: int, found: int, width: int, model: int | None) -> ValueError:
    expected = f"columns needs {width}" if model is None else f"line {model} has {width}"
    remedy = "Correct the line, or start it with # to skip it."
    ragged = " If rows are meant to differ, pass columns as positions." if model else ""
    return ValueError(f"line {line}: found {found} column(s), but {expected}. {remedy}{ragged}")


def _first_typical_row(sample: dict[int, list[str]]) -> int:
    """Return the line index of the first row that has its numbers where most rows have them."""
    patterns = {i: tuple(map(is_number, row)) for i, row in sample.items()}
    counts = Counter(pattern for pattern in reversed(patterns.values()) if any(pattern))
    if not counts:
        where = f"line {max(sample) + 1}: no numbers up to here" if sample else "line 1: the table is empty"
        raise ValueError(f"{where}. Write one point a line, with commas, semicolons, tabs or spaces between.")
    commonest = max(counts, key=counts.__getitem__)
    return next(i for i, pattern in patterns.items() if pattern == commonest)


def _as_names(line: str, delimiter: str, width: int) -> list[str]:
    """Read a line as a header, whose delimiter may differ from the rows'. Return [] if it is not a header."""
    cells = split_line(line, delimiter)
    if len(cells) > 2 and cells == ["", *map(str, range(width - 1))]:  # As pandas writes an array.
        return cells
    for other in DELIMITERS if len(cells) == 1 else ():
        if len(names := split_line(line, other)) == width and any(map(axis_of, names)):
            cells = names
    if _PROSE.intersection(cells):
        return []
    if sum(axis_of(cell) is not None for cell in cells) >= min(2, len(cells)):
        return cells  # Even of the wrong width: that is an error to report.
    return cells if len(cells) >= width and all(is_word(cell) for cell in cells if cell) else []


def _find_header(lines: list[str], delimiter: str, width: int) -> tuple[int, list[str]]:
    """Return the header's index and names: the last line to name an axis, else the last that fits, else (-1, [])."""
    found: tuple[int, list[str]] = (-1, [])
    for index, line in enumerate(lines):
        content = strip_comment(line)
        names, cells = _as_names(content, delimiter, width), split_line(content, delimiter)
        if not names and len(cells) > 1 and all(map(is_number, cells[:2])):
            break  # A point, though not a typical one.
        names_axis = any(map(axis_within, names))
        if names_axis or (len(names) == width and not any(map(axis_within, found[1]))):
            found = (index, names)
    return found


def _commented_header(lines: list[str], delimiter: str, width: int) -> tuple[int, list[str]]:
    """Find column names in a comment, as NumPy (`# x y z`) and CloudCompare (`//X,Y,Z`) write them."""
    for index, line in reversed(list(enumerate(lines))):
        if mark := COMMENT_MARK.match(line):
            names = _as_names(line[mark.end() :], delimiter, width)
            if len(names) == width and {"x", "y"} <= set(map(axis_of, names)):
                return index, names
    return -1, []


def _is_count(row: list[str]) -> bool:
    return len(row) == 1 and re.fullmatch(r"\d{1,12}", row[0]) is not None


def _is_preamble(row: list[str], example: list[str], below_header: bool, needed: int | None) -> bool:
    """Tell whether a row above the first point is a title, units or a count, and so not a damaged point."""
    if _is_count(row) and len(example) > 1:
        return True
    only_words = all(is_word(cell) for cell in row if cell)
    if below_header:
        return only_words and not re.search(r"\d", "".join(row))
    if needed and list(map(is_number, row[:needed])) == list(map(is_number, example[:needed])):
        return only_words
    wordier = sum(map(is_word, row)) > sum(map(is_word, example))
    return only_words or (wordier and is_word(row[0]) and len(row) != len(example))


def check_end(table: Table) -> None:
    """Refuse a point count that is wrong, and a last row that may not be a point."""
    if table.count and table.count[1] != len(table.rows):
        line, count = table.count
        raise ValueError(
            f"line {line}: {count} is neither a point nor the number of points ({len(table.rows)}). "
            "Check that the file is complete, or start the line with # to skip it."
        )
    if table.rows[-1][0].strip().lower() in SUMMARIES:
        raise ValueError(f"line {table.lines[-1]}: this looks like a summary, not a point. Remove the line.")


def _check_start(table: Table) -> None:
    """Refuse a first row that may not be a point."""
    first, *others = table.rows[:SAMPLE_LINES]
    numbered = len(first) > 1 and first == [str(column) for column in range(len(first))]
    if numbered and not table.names and others and not any(row[0].lstrip("-").isdigit() for row in others):
        raise ValueError(
            f"line {table.lines[0]}: {', '.join(first)} may be a point or column numbers. "
            "Put a header such as x, y, z above it if it is a point, or else in its place."
        )
