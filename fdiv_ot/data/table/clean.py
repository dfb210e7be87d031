"""Hand the rows of a clean table to NumPy, which is several times quicker than reading them cell by cell."""

from itertools import islice
from pathlib import Path

import numpy as np

from fdiv_ot.data.table.cells import SPACES
from fdiv_ot.data.table.layout import SUMMARIES, Table

BLOCK = 2**16  # Characters searched at a time.

# In a column that NumPy skips, these may hide a comment, a cell that spans lines, or binary data.
_MARKS = ('"', "#", "%", "//", "```", "\0")


def read_clean(path: Path, encoding: str, head: Table, chosen: list[int]) -> np.ndarray | None:
    """Read the whole file in the layout of `head`, its first lines. If in doubt, return None rather than raise."""
    skipped = head.lines[0] - 1
    if len(set(chosen)) < len(chosen):
        return None
    try:
        if (head.is_ragged or len(chosen) < head.width) and not _is_plain(path, encoding, skipped):
            return None
        records = np.loadtxt(
            path.absolute(),
            _record(chosen, sorted(chosen) if head.is_ragged else list(range(head.width))),
            comments=None,
            delimiter=None if head.delimiter == SPACES else head.delimiter,
            skiprows=skipped,
            usecols=sorted(chosen) if head.is_ragged else None,
            ndmin=1,
            encoding=encoding,
        )
    except ValueError:
        return None
    points = np.ndarray((len(records), len(chosen)), np.float64, records)
    is_whole = head.count is None or head.count[1] == len(points)
    return points if is_whole and np.isfinite([points.min(), points.max()]).all() else None


def _record(chosen: list[int], columns: list[int]) -> np.dtype:
    """Build a dtype with a field for each column, so that NumPy checks the rows' widths.

    Only the chosen columns take up memory, in the order in which they were chosen.
    """
    offsets = {column: 8 * position for position, column in enumerate(chosen)}
    fields = {str(column): ("f8", offsets[column]) if column in offsets else ("U0", 0) for column in columns}
    formats, starts = zip(*fields.values(), strict=True)
    return np.dtype({"names": list(fields), "formats": formats, "offsets": starts, "itemsize": 8 * len(chosen)})


def _is_plain(path: Path, encoding: str, skipped: int) -> bool:
    """Tell whether the rows are free of quotes, comments and binary data, and do not end with a summary line."""
    with path.open(encoding=encoding, newline="") as file:
        start = sum(map(len, islice(file, skipped)))
    last = ""
    with path.open(encoding=encoding, newline="\n") as file:  # Looking for other line ends would double the time.
        file.read(start)
        while block := file.read(BLOCK) + file.readline():
            if any(mark[0] in block and mark in block for mark in _MARKS):
                return False
            last = block.rstrip() or last
    last_line = last[max(last.rfind("\n"), last.rfind("\r")) + 1 :]
    return not last_line.lstrip().lower().startswith(SUMMARIES)
