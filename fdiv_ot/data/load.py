"""Load a cloud from a file, choosing the reader by its suffix."""

import os
from pathlib import Path

import numpy as np
import torch

from fdiv_ot.data.arguments import Columns, check_columns, check_integer, private_generator
from fdiv_ot.data.array import read_array
from fdiv_ot.data.density import sample_density
from fdiv_ot.data.image import read_ink
from fdiv_ot.data.mesh import read_mesh, sample_surface
from fdiv_ot.data.table import read_table

TABLES = (".csv", ".tsv", ".txt", ".xyz")
MESHES = (".ply", ".obj", ".off")
IMAGES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp")
SUFFIXES = (".npy", *TABLES, *MESHES, *IMAGES)

MAX_MEGABYTES = 200
MAX_NPY_MEGABYTES = 1000  # Higher, because nothing is parsed.
IMAGE_POINTS = 1000  # Drawn from an image when `n` is not given.


def load_points(
    path: str | os.PathLike[str],
    n: int | None = None,
    *,
    seed: int = 0,
    columns: Columns | None = None,
    dtype: torch.dtype = torch.float32,
) -> torch.Tensor:
    """Read a cloud from an array, a table, a mesh or a density image.

    Args:
        path: A .npy array, a table (.csv, .tsv, .txt, .xyz), a mesh or cloud (.ply, .obj, .off), or an
            image (.png, .jpg, .bmp, .gif, .tif, .webp) whose dark pixels hold the mass. At most 200 MB,
            or 1,000 MB for .npy.
        n: How many points to draw from an image (1,000 by default) or from a mesh's surface (by default,
            its vertices are returned). Any other cloud is subsampled to at most `n` points.
        seed: The same seed gives the same draw. The global random state is not used.
        columns: The coordinates of a table or an array, as names or as positions from 0.
        dtype: `torch.float32`, or `torch.float64` for coordinates with more than 7 significant digits.

    Returns:
        A CPU tensor of shape `(points, d)`.

    Raises:
        ValueError: The file is broken, ambiguous or too large. The message names the file and the cause.
    """
    path = Path(path).expanduser()
    rng = private_generator(seed)
    if n is not None:
        check_integer("n", n, minimum=1)
    if columns is not None:
        check_columns(columns)
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}.")
    try:
        _check_file(path)
        points = torch.from_numpy(_read(path, n, columns, rng)).to(dtype).contiguous()
        if not points.isfinite().all():
            raise ValueError("a coordinate is too large for float32. Pass dtype=torch.float64.")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__
    return points


def _check_file(path: Path) -> None:
    megabytes, suffix = path.stat().st_size / 1e6, path.suffix.lower()
    if not path.is_file():
        raise ValueError("not a regular file. Give the path of one file.")
    if suffix not in SUFFIXES:
        raise ValueError(f"unknown suffix {suffix!r}. Convert the file to one of: {', '.join(SUFFIXES)}.")
    limit = MAX_NPY_MEGABYTES if suffix == ".npy" else MAX_MEGABYTES
    if megabytes > limit:
        raise ValueError(f"{megabytes:,.1f} MB is over the limit of {limit:,} MB. Save fewer points.")


def _read(path: Path, n: int | None, columns: Columns | None, rng: np.random.Generator) -> np.ndarray:
    suffix = path.suffix.lower()
    if columns is not None and suffix in IMAGES + MESHES:
        raise ValueError("columns applies only to tables and .npy arrays. Leave it out.")
    if suffix in IMAGES:
        return sample_density(read_ink(path), n or IMAGE_POINTS, rng)
    if suffix in MESHES:
        points, faces = read_mesh(path)
        _check_points(points)
        if n is not None and len(faces):
            return sample_surface(points, faces, n, rng)
    else:
        points = read_table(path, columns) if suffix in TABLES else read_array(path, columns)
        _check_points(points)
    if n is None or n >= len(points):
        return points
    return points[np.sort(rng.choice(len(points), size=n, replace=False))]


def _check_points(points: np.ndarray) -> None:
    if points.size == 0:
        raise ValueError("the file holds no points. Check how it was exported.")
    broken = np.flatnonzero(~np.isfinite(points).all(axis=1))
    if len(broken):
        raise ValueError(f"point {broken[0]} (counting from 0) has NaN or inf. Correct or remove it.")
