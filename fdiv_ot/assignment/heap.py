"""An indexed binary min-heap in arrays. Its members are numbers, and their keys can be decreased."""

from typing import NamedTuple

import numpy as np


class Heap(NamedTuple):
    keys: np.ndarray  # the key at each place
    members: np.ndarray  # the member at each place
    places: np.ndarray  # the place of each member
    size: np.ndarray  # (1,)


def empty_heap(members: int) -> Heap:
    return Heap(np.empty(members), np.empty(members, np.int64), np.empty(members, np.int64), np.zeros(1, np.int64))


def push(heap: Heap, member: int, key: float) -> None:
    heap.size[0] += 1
    _sift_up(heap, heap.size[0] - 1, member, key)


def decrease_key(heap: Heap, member: int, key: float) -> None:
    _sift_up(heap, heap.places[member], member, key)


def pop(heap: Heap) -> int:
    first = heap.members[0]
    heap.size[0] -= 1
    replace_first(heap, heap.members[heap.size[0]], heap.keys[heap.size[0]])
    return first


def replace_first(heap: Heap, member: int, key: float) -> None:
    """Replace the member with the least key, and sift the new one down to its place."""
    place, child, size = 0, 1, heap.size[0]
    while child < size:
        child += heap.keys[min(child + 1, size - 1)] < heap.keys[child]
        if heap.keys[child] >= key:
            break
        _put(heap, place, heap.members[child], heap.keys[child])
        place, child = child, 2 * child + 1
    _put(heap, place, member, key)


def _sift_up(heap: Heap, start: int, member: int, key: float) -> None:
    place = start
    while place > 0:
        parent = (place - 1) >> 1
        if heap.keys[parent] <= key:
            break
        _put(heap, place, heap.members[parent], heap.keys[parent])
        place = parent
    _put(heap, place, member, key)


def _put(heap: Heap, place: int, member: int, key: float) -> None:
    heap.keys[place], heap.members[place], heap.places[member] = key, member, place
