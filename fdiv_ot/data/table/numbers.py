"""Tell numbers from words, and read them with a decimal point or a decimal comma."""

import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np

_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?(?<![,])")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<separator>[.,'’\s])\d{3}((?P=separator)\d{3})*(?!(?P=separator))[.,]\d+")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# `Na` is sodium, in a chemist's .xyz file.
_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|(?-i:NA|na)|n/a|null|none|#n/a|#[a-z/0]+[!?]", re.IGNORECASE)
_WORD = re.compile(r"^[^\W\d]|[^\W\d_]{3}|^\D+$")
# Fortran's 1.0D+00, a typeset minus, and the full-width marks of East Asian keyboards. Python reads their digits.
_RESPELT = str.maketrans("d\N{MINUS SIGN}－＋．", "e--+.")
_LONGEST_NUMBER = 400  # Characters. The largest float64 has 309 digits.


def _standard_spelling(cell: str) -> str | None:
    """Spell a number as Python does, but for its decimal mark. Return None for anything else."""
    if len(cell) > _LONGEST_NUMBER:
        return None
    cell = cell.strip().lower().translate(_RESPELT)
    if _PLAIN.fullmatch(cell):
        return cell
    grouped = _GROUPED.fullmatch(cell)
    return cell.replace(grouped["separator"], "") if grouped else None


def is_number(cell: str) -> bool:
    """Tell whether the cell is a number, or a marker of a missing one such as NaN or #N/A."""
    return _standard_spelling(cell) is not None or _MISSING.fullmatch(cell.strip()) is not None


def is_word(cell: str) -> bool:
    """Tell whether the cell is text. A malformed number such as `1.2.3` or `5mm` is not."""
    return _WORD.search(cell.strip()) is not None and not is_number(cell)


def parse_numbers(cells: list[str], locate: Callable[[int], str], *, expect_comma: bool) -> np.ndarray:
    """Read finite numbers that share one decimal mark. `locate` says where a cell is, for errors."""
    values = _parse_standard(cells)
    if values is None:
        values = _parse_regional(cells, locate, expect_comma)
    for index in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ValueError(f"{locate(index)}: {cells[index]!r} is not finite. Correct or remove the line.")
    return values


def _parse_standard(cells: list[str]) -> np.ndarray | None:
    """Read the cells with Python's `float`, or return None if any needs more than that."""
    if "_" not in "".join(cells):  # Python would read 1_2 as 12.
        with suppress(ValueError):
            return np.fromiter(map(float, cells), np.float64, len(cells))
    return None


def _parse_regional(cells: list[str], locate: Callable[[int], str], expect_comma: bool) -> np.ndarray:
    """Read cells that may have decimal commas or thousands separators, refusing mixed or ambiguous marks."""
    values = np.empty(len(cells))
    first_use: dict[str, int] = {}  # The first cell in which each decimal mark occurs.
    for index, cell in enumerate(cells):
        number = _standard_spelling(cell)
        if number is None:
            cause = f"{cell[:40]!r} is not a number" if cell.strip() else "the value is missing"
            raise ValueError(f"{locate(index)}: {cause}. Correct the line, or start it with # to skip it.")
        if "," in number or "." in number:
            first_use.setdefault("," if "," in number else ".", index)
        values[index] = float(number.replace(",", "."))

    if len(first_use) == 2:
        earlier, later = first_use.values()
        raise ValueError(
            f"{locate(later)}: {cells[later]!r} and {cells[earlier]!r} ({locate(earlier)}) have different "
            "decimal marks. Use one of them throughout, and no thousands separators."
        )
    with_comma = (cell.strip() for cell in cells if "," in cell)
    if "," in first_use and not expect_comma and all(map(_MAYBE_THOUSANDS.fullmatch, with_comma)):
        raise ValueError(
            f"{locate(first_use[','])}: the comma in {cells[first_use[',']]!r} may mark decimals or "
            "thousands. Save the table with decimal points and no thousands separators."
        )
    return values
