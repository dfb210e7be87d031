"""Check the arguments that the generators and the readers share."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np

Columns = Sequence[int | str]


def check_integer(argument: str, value: object, minimum: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{argument} must be an integer, got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{argument} must be at least {minimum}, got {value}.")


def check_name(name: str, choices: tuple[str, ...]) -> None:
    if name not in choices:
        raise ValueError(f"Unknown name {name!r}. Choose one of: {', '.join(choices)}.")


def check_columns(columns: Columns) -> None:
    is_list = isinstance(columns, Sequence) and not isinstance(columns, str) and len(columns) > 0
    if not is_list or not all(isinstance(column, Integral | str) for column in columns):
        raise TypeError(f"columns must be a list of names or positions, such as ['x', 'y'], got {columns!r}.")


def private_generator(seed: int) -> np.random.Generator:
    """Return a new generator, so that drawing a cloud leaves the global random state alone."""
    check_integer("seed", seed, minimum=0)
    return np.random.default_rng(seed)
