"""Blank the lines that some formats put around their table. Every line keeps its number."""

import re

from fdiv_ot.data.table.names import axis_within
from fdiv_ot.data.table.numbers import is_number

_LANDMARKS = re.compile(r"\s*version:.*\n\s*n_points:\s*(\d+)\s*\{")
_BRACES = re.compile(r"version:.*|n_points:|[{}]")
_MOLECULE = re.compile(
    r"[ \t]*(?P<count>\d{1,12})[ \t]*\n(?P<comment>.*)\n[ \t]*(?P<element>\w+)(?P<rest>([ \t]+\S+){3}.*)"
)


def unwrap(text: str, suffix: str) -> str:
    """Blank the wrapping of a facial-landmark .pts file, or the comment line of a molecular .xyz file."""
    if suffix == ".pts" and _LANDMARKS.match(text):  # Facial landmarks: a version, a count, and points in braces.
        return _BRACES.sub("", text)
    if suffix == ".xyz" and (molecule := _MOLECULE.match(text)) and _is_comment(molecule):
        return text[: molecule.start("comment")] + text[molecule.end("comment") :]
    return text


def _is_comment(molecule: re.Match[str]) -> bool:
    """Tell whether the line after the count is a molecule's free-text comment, not a header or the first point."""
    cells, atom = molecule["comment"].split(), [molecule["element"], *molecule["rest"].split()]
    names_axes = {"x", "y"} <= set(map(axis_within, cells))
    if is_number(atom[0]):
        return len(cells) != len(atom) and not names_axes
    if len(cells) == len(atom) and names_axes:
        return False
    is_spare = int(molecule["count"]) == molecule.string.rstrip().count("\n") - 1
    return is_spare or list(map(is_number, cells)) != list(map(is_number, atom))
