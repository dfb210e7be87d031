"""The trace of a solve, which the logger `fdiv_ot` gives at the level DEBUG."""

import logging

import torch
from torch import Tensor

logger = logging.getLogger("fdiv_ot")


def is_tracing() -> bool:
    return logger.isEnabledFor(logging.DEBUG)


def trace(event: str, **figures: Tensor | float | str) -> None:
    """Log one line. A tensor is shown by its range over the items, and is read only if the line is wanted."""
    if is_tracing():
        shown = ", ".join(f"{name}={_shown(value)}" for name, value in figures.items())
        logger.debug("%s", f"{event}: {shown}" if shown else event, stacklevel=2)


def _shown(value: Tensor | float | str) -> str:
    if isinstance(value, str):
        return value
    low, high = (
        f"{end:.0f}" if end.is_integer() and abs(end) < 1e9 else f"{end:.3g}"
        for end in map(float, torch.as_tensor(value, dtype=torch.float64).aminmax())
    )
    return low if low == high else f"{low} to {high}"
