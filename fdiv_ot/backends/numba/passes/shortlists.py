"""The columns that `boxes` kept for each group in a transform, saved for the search for links at the same potentials.

The shortlists of one part follow one another in an array, each after its length. One that does not fit ends them.
"""

import numpy as np

OVERFLOW = 2**32 - 1


def write_shortlist(shortlists: np.ndarray, place: int, columns: np.ndarray) -> int:
    """Write a group's `columns` at `place` if they fit, and return the place of the next shortlist."""
    next_place = place + 1 + len(columns)
    if place < len(shortlists):
        shortlists[place] = len(columns) if next_place <= len(shortlists) else OVERFLOW
    if next_place <= len(shortlists):
        _copy(columns, shortlists[place + 1 : next_place])
    return next_place


def read_shortlist(shortlists: np.ndarray, place: int, columns: np.ndarray) -> tuple[int, int]:
    """Copy the shortlist at `place` to `columns`. Return its length, or 0 if it did not fit, and the next place."""
    if place >= len(shortlists) or shortlists[place] == OVERFLOW:
        return 0, len(shortlists)
    count = int(np.int64(shortlists[place]))
    _copy(shortlists[place + 1 : place + 1 + count], columns)
    return count, place + 1 + count


def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for k in range(len(source)):
        target[k] = source[k]
