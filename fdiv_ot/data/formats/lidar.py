"""Read a lidar sweep that is stored as bare rows of float32: .bin of KITTI, or .pcd.bin of nuScenes."""

import warnings
from pathlib import Path

import numpy as np

from fdiv_ot.data.surface import Mesh

# Each layout has so many numbers in a row. They begin with x, y, z and the intensity.
WIDTHS = {".bin": 4, ".pcd.bin": 5}


def read_lidar(path: Path) -> Mesh:
    suffix, other = (".pcd.bin", ".bin") if path.name.lower().endswith(".pcd.bin") else (".bin", ".pcd.bin")
    size, width = path.stat().st_size, WIDTHS[suffix]
    rename = f"If its rows have {WIDTHS[other]} numbers, end its name in {other}."
    if size % (4 * width):
        raise ValueError(f"{size:,} bytes are no whole rows of {width} float32. {rename} Else save it as .npy.")
    numbers = np.fromfile(path, "<f4")
    if not _has_intensities(numbers, width) and _has_intensities(numbers, WIDTHS[other]):
        warnings.warn(f"{path}: read as rows of {width} numbers, it has negative intensities. {rename}", stacklevel=4)
    return Mesh(numbers.reshape(-1, width)[:, :3].astype(np.float64))


def _has_intensities(numbers: np.ndarray, width: int) -> bool:
    return len(numbers) % width == 0 and bool((numbers[3::width] >= 0).all())
