"""Parse the rows of numbers below the header of a text .ply, .off, .pcd or grid file."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from fdiv_ot.data.guards import AGAIN

Line = tuple[int, str]  # Its number in the file, from 1, and its text.
UNREADABLE = np.inf  # Stands for a cell that is no number. That is an error only in a column that is used.


def content_lines(text: str) -> list[Line]:
    """Strip comments, and return the non-empty lines with their line numbers."""
    lines = (line.partition("#")[0].strip() for line in text.split("\n"))
    return [(number, line) for number, line in enumerate(lines, 1) if line]


@dataclass(frozen=True)
class Rows:
    """Rows of varying width, stored in one flat array. Row i is `numbers[starts[i] : ends[i]]`."""

    numbers: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    lines: list[Line]

    @classmethod
    def parse(cls, lines: list[Line]) -> "Rows":
        widths = np.array([len(text.split()) for _, text in lines], dtype=int)
        cells = chain.from_iterable(text.split() for _, text in lines)
        ends = np.cumsum(widths)
        return cls(np.fromiter(map(_number, cells), np.float64, widths.sum()), ends - widths, ends, lines)

    def check(self, right: np.ndarray, expected: str) -> None:
        """Raise an error that quotes the first row for which `right` is false."""
        for row in np.flatnonzero(~right)[:1]:
            number, text = self.lines[row]
            raise ValueError(f"line {number}: expected {expected}, found {text[:60]!r}. {AGAIN}")

    def coordinates(self, positions: np.ndarray) -> np.ndarray:
        """Return the numbers at `positions` (rows, d), checking that they are finite and lie within their rows."""
        self.check(positions.max(axis=1) < self.ends, f"{positions.shape[1]} coordinates")
        points = self.numbers[positions]
        self.check(~np.isinf(points).any(axis=1), "finite numbers")
        return points

    def lengths(self, positions: np.ndarray) -> np.ndarray:
        """Read one list length from each row, at `positions`, and check that the list fits in the row."""
        lengths = self.numbers.take(positions, mode="clip")
        fits = (lengths >= 0) & (lengths < self.ends - positions) & (lengths == lengths.round())
        self.check(fits, "a count and that many numbers")
        return lengths.astype(int)


def spans(firsts: np.ndarray, lengths: np.ndarray, step: int = 1) -> np.ndarray:
    """Return the concatenated positions of all items in the lists that begin at `firsts`."""
    before = np.cumsum(lengths) - lengths
    return np.repeat(firsts - step * before, lengths) + step * np.arange(lengths.sum())


def _number(cell: str) -> float:
    try:
        return UNREADABLE if "_" in cell else float(cell)  # Python would read 1_2 as 12.
    except ValueError:
        return UNREADABLE
