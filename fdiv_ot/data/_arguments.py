"""Checks of the arguments that the generators and the readers share."""

from numbers import Integral

import numpy as np


def check_integer(argument: str, value: object, minimum: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{argument} must be an integer, got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{argument} must be at least {minimum}, got {value}.")


def check_name(name: str, choices: tuple[str, ...]) -> None:
    if name not in choices:
        raise ValueError(f"Unknown name {name!r}. Choose one of: {', '.join(choices)}.")


def private_generator(seed: int) -> np.random.Generator:
    """Return a generator of its own, so that drawing a cloud leaves the global random state alone."""
    check_integer("seed", seed, minimum=0)
    return np.random.default_rng(seed)
