"""Read a cloud from a NumPy file. Nothing is unpickled."""

import math
from pathlib import Path
from tokenize import TokenError
from zipfile import ZipFile, ZipInfo

import numpy as np
from numpy.lib import format as npy

from fdiv_ot.data.arguments import Columns
from fdiv_ot.data.guards import check_unpacked, parsing
from fdiv_ot.data.table.columns import select_columns

CLOUD_NAMES = ("points", "xyz", "vertices", "pos", "positions", "coords", "coordinates", "cloud")

_ENTRY_MARK = b"PK\1\2"  # Starts each entry in a zip file's directory, which has no checksum.


def read_npy(path: Path, columns: Columns | None) -> np.ndarray:
    try:
        # Mapping never unpickles, and a header that overstates the shape allocates nothing.
        array = npy.open_memmap(path, mode="r")
    except (ValueError, OverflowError, SyntaxError, TokenError) as error:
        raise ValueError(f"not a complete .npy file of numbers ({error}). Write it with numpy.save.") from error
    return _cloud(_of_fields(array), columns)


def read_npz(path: Path, columns: Columns | None) -> np.ndarray:
    """Read a cloud from an archive. Names in `columns` choose arrays to stack, and positions choose their columns."""
    names = [column for column in columns or () if isinstance(column, str)]
    positions = [column for column in columns or () if not isinstance(column, str)]
    with path.open("rb") as file:
        with parsing(".npz"):
            archive = ZipFile(file)
            members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
            shapes = {name: shape for name, info in members.items() if (shape := _shape(archive, info))}
        names = names or _find_cloud(shapes)
        if not shapes.keys() >= set(names) or len({shapes[name][0] for name in names}) > 1:
            raise ValueError(f"columns must name arrays of numbers of one length, got {names}. {_listing(shapes)}")
        check_unpacked(sum(members[name].file_size for name in names))
        with parsing(".npz"):
            arrays = [_of_fields(npy.read_array(archive.open(members[name]), allow_pickle=False)) for name in names]
            array = np.column_stack(arrays)
    return _cloud(array, positions or None)


def _axes(dtype: np.dtype) -> list[str]:
    """Return the names of a structured dtype's fields x, y and, if it has one, z. Return none unless it has x and y."""
    numbers = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "fiu"}
    has_axes = "x" in numbers and "y" in numbers and not dtype.hasobject
    return [numbers[axis] for axis in "xyz" if axis in numbers and has_axes]


def _of_fields(array: np.ndarray) -> np.ndarray:
    """Return the coordinates of a structured array along a new last dimension, and any other array as it is."""
    axes = _axes(array.dtype)
    return np.stack([array[axis] for axis in axes], -1) if axes else array


def _cloud(array: np.ndarray, columns: Columns | None) -> np.ndarray:
    """Check that the array is a real matrix, and return a float64 copy of the chosen columns."""
    if array.ndim != 2 or array.dtype.kind not in "fiu":
        raise ValueError(
            f"expected real numbers of shape (n, d), found {array.dtype} of shape {array.shape}. "
            "Save one cloud, with one point a row."
        )
    if columns is not None:
        array = array[:, select_columns(columns, [], array.shape[1])]
    return np.array(array, dtype=np.float64)


def _shape(archive: ZipFile, member: ZipInfo) -> tuple[int, ...]:
    """Read the shape of an array of real numbers from its header alone. Return () for any other member."""
    if _ENTRY_MARK in member.extra + member.comment:
        raise ValueError(f"the entry of {member.filename} has swallowed the next")
    with archive.open(member) as stream:
        if not member.filename.endswith(".npy"):
            return ()
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if dtype.kind not in "fiu" and not _axes(dtype):
            return ()
        if stream.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"{member.filename} is not of the size that it declares")
    return (*shape, len(_axes(dtype))) if dtype.names else shape


def _find_cloud(shapes: dict[str, tuple[int, ...]]) -> list[str]:
    """Name the arrays that hold the cloud: the one matrix in CLOUD_NAMES, else x, y and z, else the only matrix."""
    axes = {name.lower(): name for name, shape in shapes.items() if len(shape) == 1}
    matrices = [name for name, shape in shapes.items() if len(shape) == 2]
    named = [name for name in matrices if name.lower() in CLOUD_NAMES]
    if "x" in axes and "y" in axes and not named:
        return [axes[axis] for axis in "xyz" if axis in axes]
    if len(named or matrices) != 1:
        raise ValueError(f"cannot tell which array is the cloud. Name it, as in columns=['points']. {_listing(shapes)}")
    return named or matrices


def _listing(shapes: dict[str, tuple[int, ...]]) -> str:
    return f"Arrays of numbers: {', '.join(f'{name} {shape}' for name, shape in shapes.items()) or 'none'}."
