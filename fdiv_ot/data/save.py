"""Write a cloud to a file."""

import os
from pathlib import Path

import numpy as np
import torch

# The dimensions that each format can hold. None is any.
_DIMENSIONS = {".npy": None, ".csv": (2, 3), ".xyz": (2, 3), ".ply": (2, 3)}


def save_points(path: str | os.PathLike[str], points: torch.Tensor | np.ndarray) -> None:
    """Write a cloud with every digit kept, creating its folder and replacing any file of that name.

    Args:
        path: Ends in .npy (any d), or .csv, .xyz or .ply (d = 2 or 3). A .ply file always has
            three coordinates, so a 2-D cloud gets z = 0.
        points: Shape `(n, d)`, on any device. float64 is kept, and other types are written as float32.
    """
    path, array = Path(path).expanduser(), _as_array(points)
    suffix, d = path.suffix.lower(), array.shape[1]
    if suffix not in _DIMENSIONS:
        raise ValueError(f"path must end in one of {', '.join(_DIMENSIONS)}, got {str(path)!r}.")
    if d not in (_DIMENSIONS[suffix] or (d,)):
        raise ValueError(f"A {suffix} file cannot hold points with {d} coordinates. Use .npy.")

    path.parent.mkdir(parents=True, exist_ok=True)
    digits = "%#.17g" if array.dtype == np.float64 else "%#.9g"  # Enough to read the same number back.
    with path.open("wb") as file:
        if suffix == ".npy":
            np.save(file, array, allow_pickle=False)
        elif suffix == ".csv":
            np.savetxt(file, array, fmt=digits, delimiter=",", header=",".join("xyz"[:d]), comments="")
        elif suffix == ".xyz":
            np.savetxt(file, array, fmt=digits)
        else:
            file.write(_ply(array))


def _as_array(points: torch.Tensor | np.ndarray) -> np.ndarray:
    tensor = points.detach().cpu() if isinstance(points, torch.Tensor) else torch.from_numpy(np.array(points))
    if tensor.ndim != 2 or tensor.numel() == 0:
        raise ValueError(f"points must be one cloud of shape (n, d), not empty, got {tuple(tensor.shape)}.")
    if not tensor.isfinite().all():
        raise ValueError("points has NaN or inf. Remove those points, padding included, before saving.")
    return (tensor if tensor.dtype == torch.float64 else tensor.float()).numpy()


def _ply(array: np.ndarray) -> bytes:
    """Encode the cloud as a binary .ply file. trimesh is not used, because it would round float64 to float32."""
    kind = "double" if array.dtype == np.float64 else "float"
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(array)}"]
    header += [f"property {kind} {axis}" for axis in "xyz"] + ["end_header\n"]
    vertices = np.pad(array, [(0, 0), (0, 3 - array.shape[1])])
    return "\n".join(header).encode() + vertices.astype(array.dtype.newbyteorder("<")).tobytes()
