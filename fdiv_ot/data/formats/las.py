"""Read a .las or .laz scan through laspy, with its scales and offsets applied."""

import struct
import warnings
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fdiv_ot.data.guards import (
    AGAIN,
    BOUNDS_SLACK,
    OUT_OF_BOUNDS,
    check_length,
    check_point_count,
    is_within,
    parsing,
    require,
)
from fdiv_ot.data.surface import Mesh

BLOCK_BYTES = 2**24  # Decoded at a time, so that a count in the header allocates nothing by itself.
RECORD_HEADER_BYTES = 54  # The least that a variable-length record takes.
LAYERS = {6: 9, 7: 10, 8: 11, 9: 10, 10: 12}  # The layers in a chunk, by point format. Each extra byte adds one.

# The signature, where the points start, and how many variable-length records come before them.
_START = struct.Struct("<4s92xII")


def read_las(path: Path) -> Mesh:
    laspy = require("laspy", "laspy")
    _check_start(path)
    with path.open("rb") as file:
        with parsing(path.suffix):
            reader = laspy.open(file, read_evlrs=False, laz_backend=laspy.LazBackend.Lazrs)
        header = reader.header
        check_point_count(header.point_count)
        if header.are_points_compressed:
            _check_chunks(path, header)
        else:
            _check_count(path, header)
        with parsing(path.suffix):
            blocks = reader.chunk_iterator(BLOCK_BYTES // header.point_format.size)
            points = np.concatenate([np.empty((0, 3)), *(np.column_stack([b.x, b.y, b.z]) for b in blocks)])
    step = abs(header.scales).max()
    if not is_within(points, header.mins, header.maxs, step):
        _check_unscaled_bounds(points, header)
        warnings.warn(
            f"{path}: the bounds in its header lack the scales and offsets. The points have them.", stacklevel=4
        )
    return Mesh(points)


def _check_unscaled_bounds(points: np.ndarray, header: Any) -> None:
    """Refuse the file unless the header's bounds are those of the stored integers, as some writers leave them.

    Lying within the bounds is not enough, because records that were overwritten with zeros often do.
    """
    with np.errstate(all="ignore"):
        stored = (points - header.offsets) / header.scales
        gaps = abs(np.stack([stored.min(axis=0) - header.mins, stored.max(axis=0) - header.maxs]))
        is_close = (gaps <= BOUNDS_SLACK * (header.maxs - header.mins).max()).all()
    if not is_close:
        raise ValueError(OUT_OF_BOUNDS)


def _check_start(path: Path) -> None:
    """Refuse a header whose records cannot fit in the file, since laspy would read on past the end."""
    with path.open("rb") as file:
        signature, offset, records = _START.unpack(file.read(_START.size).ljust(_START.size))
    if signature != b"LASF" or not records * RECORD_HEADER_BYTES <= offset <= path.stat().st_size:
        raise ValueError(f"not a valid {path.suffix} file: its header is damaged or missing. {AGAIN}")


def _check_count(path: Path, header: Any) -> None:
    """Check that the file has room for exactly the declared points, since laspy accepts a truncated file."""
    ends = [path.stat().st_size, header.start_of_waveform_data_packet_record]
    ends += [header.start_of_first_evlr] if header.number_of_evlrs else []
    room = min(end for end in ends if end > 0) - header.offset_to_point_data
    check_length(room // header.point_format.size, header.point_count, "points")


def _check_chunks(path: Path, header: Any) -> None:
    """Validate the chunk sizes, since lazrs allocates what they ask for and aborts the process if it cannot."""
    lazrs = require("lazrs", "lazrs")
    with parsing(path.suffix), path.open("rb") as file:
        start = header.offset_to_point_data + 8
        (end,) = _unpack(file, start - 8, "<q")
        if end == -1:  # A writer that cannot seek puts the chunk table's offset at the end of the file.
            (end,) = _unpack(file, path.stat().st_size - 8, "<q")
        _, count = _unpack(file, end, "<II")
        if count > (end - start) // header.point_format.size + 1:
            raise ValueError("too many chunks")
        file.seek(start - 8)
        description = lazrs.LazVlr(header.vlrs.get("LasZipVlr")[0].record_data)
        chunks = lazrs.read_chunk_table(file, description)
        if description.item_size() != header.point_format.size or sum(size for _, size in chunks) != end - start:
            raise ValueError("the chunks do not fill the file")
        if header.point_format.id in LAYERS and _count_layered(file, start, chunks, header) != header.point_count:
            raise ValueError("the chunks do not hold the points that the header declares")


def _count_layered(file: BinaryIO, start: int, chunks: list[tuple[int, int]], header: Any) -> int:
    """Count the points in the layered chunks of a .laz file, and check each chunk's size.

    A chunk holds its first point uncompressed, its number of points, the sizes of its layers, and then the layers.
    """
    layout = f"<{header.point_format.size}xI{LAYERS[header.point_format.id] + header.point_format.num_extra_bytes}I"
    total = 0
    for size in (size for _, size in chunks if size):
        points, *layers = _unpack(file, start, layout)
        if struct.calcsize(layout) + sum(layers) != size:
            raise ValueError("the layers do not fill their chunk")
        total += points
        start += size
    return total


def _unpack(file: BinaryIO, position: int, layout: str) -> tuple[int, ...]:
    file.seek(position)
    return struct.unpack(layout, file.read(struct.calcsize(layout)))
