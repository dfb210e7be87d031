"""A CSV file of results that grows a row at a time, so that a run can stop anywhere and resume."""

import csv
import io
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

Row = dict[str, Any]


def complete(path: Path, cases: Sequence[Row], run: Callable[[Row], Row]) -> list[Row]:
    """Return each case joined with its result, running and appending only those that the file lacks.

    A case must hold every setting that its result depends on. Rows of other cases stay in the file.
    """
    names, rows = list(cases[0]), read(path)
    if rows and list(rows[0])[: len(names)] != names:
        raise ValueError(f"{path} has other columns than {names}. Move it, or choose another output folder.")

    def key(row: Row) -> tuple[Any, ...]:
        return tuple(row[name] for name in names)

    done = {key(row): row for row in rows}
    wanted = {key(case): case for case in cases}
    missing = [case for case in wanted.values() if key(case) not in done]
    for case in tqdm(missing, path.stem, total=len(wanted), initial=len(wanted) - len(missing)):
        done[key(case)] = case | run(case)
        _append(path, done[key(case)])
    return [done[name] for name in wanted]


def read(path: Path) -> list[Row]:
    """Read the rows, with quoted cells as text and the others as floats. A truncated last line is left out."""
    text = _whole_lines(path).decode("utf-8-sig")
    reader = csv.DictReader(io.StringIO(text, newline=""), quoting=csv.QUOTE_NONNUMERIC)
    try:
        return [{name: _unescaped(value) for name, value in row.items()} for row in reader]
    except ValueError as error:
        raise ValueError(
            f"{path}: {error}. Text must stay in double quotes. Restore it, or remove it to start again."
        ) from error


def _append(path: Path, row: Row) -> None:
    """Append a row, after removing a truncated last line. A new file gets a header first."""
    path.parent.mkdir(parents=True, exist_ok=True)
    size = len(_whole_lines(path))
    lines: list[Iterable[Any]] = [] if size else [row.keys()]
    with path.open("a", encoding="utf-8", newline="") as file:
        file.truncate(size)
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows([*lines, map(_escaped, row.values())])


def _whole_lines(path: Path) -> bytes:
    content = path.read_bytes() if path.exists() else b""
    return content[: content.rfind(b"\n") + 1]


def _escaped(value: Any) -> Any:
    """Prefix text with an apostrophe where a spreadsheet could take it for a formula ("=a") or a number ("007")."""
    return f"'{value}" if isinstance(value, str) and not value[:1].isalpha() else value


def _unescaped(value: Any) -> Any:
    return value.removeprefix("'") if isinstance(value, str) else value
