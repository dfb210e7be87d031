"""The columns that the boxes left to each group in one pass, kept for another at the same potentials.

A part's lists follow one another, each after its length. A list that does not fit ends them.
"""

import numpy as np

NO_ROOM = 2**32 - 1


def note(lists: np.ndarray, place: int, columns: np.ndarray) -> int:
    """Returns the next list's place."""
    following = place + 1 + len(columns)
    if place < len(lists):
        lists[place] = len(columns) if following <= len(lists) else NO_ROOM
    if following <= len(lists):
        _copy(columns, lists[place + 1 : following])
    return following


def recall(lists: np.ndarray, place: int, columns: np.ndarray) -> tuple[int, int]:
    """Fill in `columns`. Returns their number, or 0 if they were not kept, and the next list's place."""
    if place >= len(lists) or lists[place] == NO_ROOM:
        return 0, len(lists)
    count = int(np.int64(lists[place]))
    _copy(lists[place + 1 : place + 1 + count], columns)
    return count, place + 1 + count


def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for k in range(len(source)):
        target[k] = source[k]
