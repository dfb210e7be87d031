"""Errors that name the faulty item of a batch, and the warning for a result that falls short."""

import inspect
import os
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import torch
from torch import Tensor

# A remedy goes this far beyond the value that failed, and asks for at least the default number of steps.
REMEDY_FACTOR = 10
AMPLE_STEPS = 10_000

# While only some items of the user's batch are being solved, this holds their indices and that batch's shape.
_subset: ContextVar[tuple[list[int], tuple[int, ...]] | None] = ContextVar("subset", default=None)


class ConvergenceWarning(UserWarning):
    """The solver stopped short of `tol`. The result is its last iterate, and the message gives a remedy."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Issue a warning at the line that called into the package."""
    inside = tuple(str(Path(file).parents[depth]) + os.sep for file, depth in ((__file__, 1), (torch.__file__, 0)))
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe()))
    level = next((level for level, file in enumerate(files, 1) if not file.startswith(inside)), 2)
    warnings.warn(message, category, stacklevel=level)


def more_steps(max_iter: int) -> str:
    """Return the option that a warning names when the steps have run out."""
    return f"max_iter={max(REMEDY_FACTOR * max_iter, AMPLE_STEPS)}"


@contextmanager
def numbered_as(items: list[int], shape: tuple[int, ...]) -> Iterator[None]:
    """Make messages name the items of a flat batch as these `items` of a batch with the leading dimensions `shape`."""
    token = _subset.set((items, shape))
    try:
        yield
    finally:
        _subset.reset(token)


def describe_item(faulty: Tensor, shape: tuple[int, ...]) -> str:
    """Return text such as " in item 3" for the first True of `faulty` (B,), or nothing when there is no batch."""
    if not shape:
        return ""
    index, place = int(faulty.nonzero()[0, 0]), list[int]()
    if subset := _subset.get():
        index, shape = subset[0][index], subset[1]
    for size in reversed(shape):
        index, last = divmod(index, size)
        place.insert(0, last)
    return f" in item {place[0] if len(place) == 1 else tuple(place)}"


def refuse(faulty: Tensor, shape: tuple[int, ...], fault: str, remedy: str) -> None:
    """Raise a ValueError if any item is `faulty` (B,). `shape` holds the user's leading dimensions."""
    if faulty.any():
        raise ValueError(f"{fault}{describe_item(faulty, shape)}. {remedy}")
