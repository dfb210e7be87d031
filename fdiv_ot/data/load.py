"""Load a cloud from a file, choosing the reader by its suffix."""

import os
import warnings
from pathlib import Path

import numpy as np
import torch

from fdiv_ot.data.arguments import Columns, check_columns, check_integer, private_generator
from fdiv_ot.data.density import sample_density
from fdiv_ot.data.formats.array import read_npy, read_npz
from fdiv_ot.data.formats.glb import read_glb
from fdiv_ot.data.formats.grid import is_grid, read_grid
from fdiv_ot.data.formats.image import read_ink
from fdiv_ot.data.formats.las import read_las
from fdiv_ot.data.formats.lidar import read_lidar
from fdiv_ot.data.formats.obj import read_obj
from fdiv_ot.data.formats.off import read_off
from fdiv_ot.data.formats.pcd import read_pcd
from fdiv_ot.data.formats.ply import read_ply
from fdiv_ot.data.formats.stl import read_stl
from fdiv_ot.data.rounding import check_range, noticeable_rounding
from fdiv_ot.data.surface import Mesh, sample_surface
from fdiv_ot.data.table import read_table
from fdiv_ot.data.table.columns import XYZ_FIRST

WITH_COLUMNS = {".npy": read_npy, ".npz": read_npz, **dict.fromkeys((".csv", ".tsv", ".txt", *XYZ_FIRST), read_table)}
MESHES = {".ply": read_ply, ".obj": read_obj, ".off": read_off, ".stl": read_stl, ".glb": read_glb}
SCANS = {".pcd": read_pcd, ".las": read_las, ".laz": read_las, ".bin": read_lidar}
IMAGES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp")
SUFFIXES = (*WITH_COLUMNS, *MESHES, *SCANS, *IMAGES)

MAX_MEGABYTES = 200
HIGHER_LIMITS = dict.fromkeys((".npy", ".npz", ".las", ".bin"), 1000)  # These hold raw numbers, which need no parsing.
IMAGE_POINTS = 1000  # Drawn from an image when `n` is not given.


def load_points(
    path: str | os.PathLike[str],
    n: int | None = None,
    *,
    seed: int = 0,
    columns: Columns | None = None,
    dtype: torch.dtype = torch.float32,
) -> torch.Tensor:
    """Read a cloud from an array, a table, a scan, a mesh or a density image.

    Args:
        path: An array (.npy, .npz), a table (.csv, .tsv, .txt, .xyz, .xyzn, .xyzrgb, .pts, .asc, .pwn), a scan
            (.pcd, .las, .laz, KITTI's .bin, nuScenes' .pcd.bin), a mesh or cloud (.ply, .obj, .off, .stl, .glb), or an
            image (.png, .jpg, .bmp, .gif, .tif, .webp) whose dark pixels hold the mass. At most 200 MB, or 1,000 MB
            for .npy, .npz, .las and .bin.
        n: How many points to draw from an image (1,000 by default) or from a mesh's surface (by default,
            its vertices are returned). Any other cloud is subsampled to at most `n` points.
        seed: The same seed gives the same draw. The global random state is not used.
        columns: The coordinates of a table or an array, as names or as positions from 0. In .npz, names choose arrays.
        dtype: `torch.float32`, or `torch.float64` for coordinates with more than 7 significant digits.

    Returns:
        A CPU tensor of shape `(points, d)`.

    Raises:
        ValueError: The file is broken, ambiguous or too large. The message names the file and the cause.

    Warns:
        UserWarning: Rounding to float32 moves the points by 2% of their spacing or more.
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
        with np.errstate(all="ignore"):  # Damaged bytes can be any number. What comes of them is checked.
            points = np.ascontiguousarray(_draw(path, n, columns, rng))
        if dtype == torch.float64:
            return torch.from_numpy(points)
        check_range(points)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__
    if rounding := noticeable_rounding(points):
        warnings.warn(
            f"{path}: float32 moves the points by about {rounding[0]:.2g}, and neighbours are {rounding[1]:.2g} apart. "
            "Pass dtype=torch.float64, and subtract a common origin before converting.",
            stacklevel=2,
        )
    return torch.from_numpy(points.astype(np.float32))


def _check_file(path: Path) -> None:
    megabytes, suffix = path.stat().st_size / 1e6, path.suffix.lower()
    if not path.is_file():
        raise ValueError("not a regular file. Give the path of one file.")
    if suffix not in SUFFIXES:
        raise ValueError(f"unknown suffix {suffix!r}. Convert the file to one of: {', '.join(SUFFIXES)}.")
    limit = HIGHER_LIMITS.get(suffix, MAX_MEGABYTES)
    if megabytes > limit:
        raise ValueError(f"{megabytes:,.1f} MB is over the limit of {limit:,} MB. Save fewer points.")


def _draw(path: Path, n: int | None, columns: Columns | None, rng: np.random.Generator) -> np.ndarray:
    """Read the file with the reader for its suffix, and sample `n` points from it if `n` is given."""
    suffix = path.suffix.lower()
    grid = suffix == ".asc" and is_grid(path)
    if suffix in WITH_COLUMNS and not grid:
        mesh = Mesh(WITH_COLUMNS[suffix](path, columns))
    elif columns is not None:
        raise ValueError("columns applies only to tables and arrays. Leave it out.")
    elif suffix in IMAGES:
        return sample_density(read_ink(path), n or IMAGE_POINTS, rng)
    else:
        mesh = read_grid(path) if grid else (MESHES | SCANS)[suffix](path)

    points = mesh.vertices
    _check_points(points)
    if n is not None and len(mesh.sizes):
        return sample_surface(mesh, n, rng)
    if n is None or n >= len(points):
        return points
    return points[np.sort(rng.choice(len(points), size=n, replace=False))]


def _check_points(points: np.ndarray) -> None:
    if points.size == 0:
        raise ValueError("the file holds no points. Check how it was exported.")
    if not np.isfinite([points.min(), points.max()]).all():
        broken = np.isfinite(points).all(axis=1).argmin()
        raise ValueError(f"point {broken} (counting from 0) has NaN or inf. Correct or remove it.")
