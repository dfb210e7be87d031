"""Turn a missing library or a damaged file into a clear error, for all readers."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

import numpy as np

MAX_POINTS = 50_000_000  # The most that a compressed file or a scene may expand to: 1.2 GB in float64.
MAX_UNPACKED_MEGABYTES = 1000
BOUNDS_SLACK = 0.01  # The share of a declared box's longest side by which a point may lie outside it.
AGAIN = "Export or copy the file again."
OUT_OF_BOUNDS = f"points lie outside the bounds in the header, so one or the other is damaged. {AGAIN}"


def require(module: str, package: str) -> ModuleType:
    """Import an optional dependency, or raise an error that says how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f'Reading this file needs {package}. Run: pip install ".[data]"') from error


@contextmanager
def parsing(suffix: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a ValueError.

    This catches `BaseException`, because a panic in Rust is not an `Exception`.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except (KeyboardInterrupt, SystemExit, ImportError, PermissionError):
        raise
    except BaseException as error:
        cause = str(error).removesuffix(f". {AGAIN}") if type(error) is ValueError else repr(error)
        raise ValueError(f"not a valid {suffix} file ({cause:.200}). {AGAIN}") from error


def check_length(found: int, declared: int, unit: str) -> None:
    if found < declared:
        raise ValueError(f"the file is cut short: it has {found:,} of {declared:,} {unit}. {AGAIN}")
    if found > declared:
        raise ValueError(f"the file has {found:,} {unit}, but its header declares {declared:,}. {AGAIN}")


def check_point_count(count: int) -> None:
    if count > MAX_POINTS:
        raise ValueError(f"the file declares {count:,} points, over the limit of {MAX_POINTS:,}. Save fewer points.")


def check_unpacked(size: int) -> None:
    if size > MAX_UNPACKED_MEGABYTES * 1e6:
        raise ValueError(f"the data unpacks to over the limit of {MAX_UNPACKED_MEGABYTES:,} MB. Save fewer points.")


def check_bounds(points: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Refuse points outside the header's bounding box, a sign of damage."""
    if not is_within(points, low, high, 0.0):
        raise ValueError(OUT_OF_BOUNDS)


def is_within(points: np.ndarray, low: np.ndarray, high: np.ndarray, step: float) -> bool:
    """Return whether the points lie in a bounding box, give or take the file's resolution `step`."""
    side = (high - low).max()
    if not side > 0 or not len(points):  # Some writers leave the box unset.
        return True
    slack = BOUNDS_SLACK * side + step
    return not ((points.min(axis=0) < low - slack).any() or (points.max(axis=0) > high + slack).any())
