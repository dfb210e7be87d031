"""Split lines into cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from fdiv_ot.data.table.numbers import is_number

SPACES = " "  # Stands for any run of white space.
# Ties go to the earlier one.
DELIMITERS = ("\t", ";", "|", SPACES, ",")

# A spreadsheet's #N/A or #DIV/0! is a broken value, not a comment.
COMMENT_MARK = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|//|%|```)")
_TRAILING_COMMENT = re.compile(r"(?<=[\d.])\s*(#|//) [^\"]*$")
_SPACED_CELL = re.compile(r'"([^"]*)"(?!\S)|(\S+(?: [(\[]\w+[)\]])?)')  # Keeps `x (mm)` and `"a b"` whole.


def strip_comment(line: str) -> str:
    if COMMENT_MARK.match(line):
        return ""
    return _TRAILING_COMMENT.sub("", line) if "# " in line or "// " in line else line


def split_line(line: str, delimiter: str) -> list[str]:
    """Split one line, forgiving stray quotes, and drop the empty cells at its end."""
    if delimiter == SPACES:
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
    try:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def split_rows(lines: Iterable[str], delimiter: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with the number of the line that it starts on. A quoted cell may span lines."""
    if delimiter == SPACES:
        for number, line in enumerate(lines, first_line):
            yield number, split_line(line, SPACES) if '"' in line else line.split()
        return
    reader = csv.reader(map(_trim, lines), delimiter=delimiter, skipinitialspace=True, strict=True)
    number = first_line
    try:
        for row in reader:
            yield number, row
            number = first_line + reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {number}: cannot split the row ({error}). Check its quotes.") from None


def _trim(line: str) -> str:
    return line.rstrip(" ") + "\n"


def detect_delimiter(lines: list[str]) -> str:
    """Choose the delimiter that makes the most equally wide rows with several numbers."""
    votes: Counter[tuple[str, int]] = Counter()
    for line in lines:
        rows = {delimiter: split_line(line, delimiter) for delimiter in DELIMITERS}
        if any("," in cell and not is_number(cell) for cell in rows[SPACES]):
            del rows[SPACES]  # In `1, 2, 3` the spaces are only padding.
        fitting = [delimiter for delimiter, row in rows.items() if sum(map(is_number, row)) >= 2]
        if len(fitting) > 1 and "," in fitting:
            fitting.remove(",")  # In `1,5;2,5` the commas are decimal marks.
        votes.update((delimiter, len(rows[delimiter])) for delimiter in fitting)
    return max(votes, key=lambda vote: (votes[vote], -DELIMITERS.index(vote[0])), default=(",", 0))[0]
