"""Recognise the column names that denote an axis or an annotation."""

import re

_UNIT = re.compile(r"[(\[].*")
_NOT_COORDINATES = re.compile(r"|#|no\.?|nr\.?|row|index|(.*[ _])?id|unnamed: \d+|label|class|cluster|weight")


def _bare(name: str) -> str:
    return _UNIT.sub("", name).strip().strip("'").lower()


def axis_of(name: str) -> str | None:
    """Return the axis of a plain name such as `x`, `X` or `x (mm)`, or None."""
    return _bare(name) if _bare(name) in ("x", "y", "z") else None


def axis_within(name: str) -> str | None:
    """Return the axis mentioned in a name such as `x`, `pos_x`, `PosX` or `X coordinate`, or None."""
    words = re.split(r"[\W_]+", _bare(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))
    axes = {"x", "y", "z"}.intersection(words)
    return axes.pop() if len(axes) == 1 else None


def is_annotation(name: str) -> bool:
    """Tell whether the name is that of a row number, a label or a weight."""
    return _NOT_COORDINATES.fullmatch(_bare(name)) is not None
