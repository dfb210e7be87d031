"""Read a .pcd file: text, binary or compressed.

pypcd4 accepts a binary file that is cut short, rounds text to float32, and refuses tabs and trailing spaces.
"""

import re
import struct
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

import numpy as np

from fdiv_ot.data.formats.rows import Line, Rows, content_lines
from fdiv_ot.data.guards import AGAIN, check_length, check_unpacked, parsing, require
from fdiv_ot.data.surface import Mesh
from fdiv_ot.data.text import decode

LZF_RATIO = 88  # Three bytes of LZF stand for 264 at most.

_BINARY = re.compile(rb"^DATA[ \t]+binary(_compressed)?[ \t]*\r?\n", re.MULTILINE)
_INFINITY = re.compile(r"\binf(inity)?\b", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    points: int
    axes: list[int]  # The fields x, y and, if there is one, z.
    counts: list[int]  # How many numbers each field has.
    sizes: list[int]  # How many bytes each field has.
    kinds: list[np.dtype]  # The type of each axis.


def read_pcd(path: Path) -> Mesh:
    """Read the points, leaving out those with NaN or inf, which is how a ray that hit nothing is marked."""
    raw = path.read_bytes()
    if binary := _BINARY.search(raw):
        header = _parse_header(content_lines(decode(raw[: binary.start()])))
        points = (_read_compressed if binary[1] else _read_binary)(raw[binary.end() :], header)
    else:
        points = _read_text(content_lines(_INFINITY.sub("nan", decode(raw))))
    return Mesh(points[np.isfinite(points).all(axis=1)])


def _parse_header(lines: list[Line]) -> Header:
    entries = {key.upper(): values for key, *values in (text.split() for _, text in lines)}
    names = [name.lower() for name in entries.get("FIELDS", entries.get("COLUMNS", []))]
    if names.count("x") != 1 or names.count("y") != 1:
        raise ValueError(f"found no FIELDS named x and y. {AGAIN}")
    axes = [names.index(axis) for axis in "xyz" if axis in names]
    with parsing(".pcd"):
        counts = [int(count) for count in entries.get("COUNT", ["1"] * len(names))]
        widths = [int(size) for size in entries.get("SIZE", ["4"] * len(names))]
        letters = [letter.upper() for letter in entries.get("TYPE", ["F"] * len(names))]
        kinds = [np.dtype("<" + {"F": "f", "I": "i", "U": "u"}[letters[axis]] + str(widths[axis])) for axis in axes]
        grid = int(entries["WIDTH"][0]) * int(entries.get("HEIGHT", ["1"])[0]) if "WIDTH" in entries else 0
        points = int(entries["POINTS"][0]) if "POINTS" in entries or not grid else grid
    is_whole = len(names) == len(counts) == len(widths) == len(letters) and min(counts + widths) >= 0
    if not is_whole or any(counts[axis] != 1 for axis in axes) or grid not in (0, points):
        raise ValueError(f"the lines of the header contradict each other. {AGAIN}")
    if points < 1:
        raise ValueError("the file holds no points. Check how it was exported.")
    return Header(points, axes, counts, [count * width for count, width in zip(counts, widths, strict=True)], kinds)


def _read_text(lines: list[Line]) -> np.ndarray:
    last = next((index for index, (_, text) in enumerate(lines) if text.upper().split() == ["DATA", "ASCII"]), None)
    if last is None:
        raise ValueError(f"not a valid .pcd file: it has no line DATA ascii, binary or binary_compressed. {AGAIN}")
    header, rows = _parse_header(lines[:last]), Rows.parse(lines[last + 1 :])
    check_length(len(rows.lines), header.points, "rows")
    columns = [0, *accumulate(header.counts)]
    rows.check(rows.ends - rows.starts == columns[-1], f"{columns[-1]} values")
    return rows.coordinates(rows.starts[:, None] + [columns[axis] for axis in header.axes])


def _read_binary(body: bytes, header: Header) -> np.ndarray:
    """Read the coordinates from a body that is stored point by point."""
    offsets = [0, *accumulate(header.sizes)]
    _check_padded(body, header.points * offsets[-1])
    places = zip(header.axes, header.kinds, strict=True)
    axes = [np.ndarray(header.points, kind, body, offsets[axis], (offsets[-1],)) for axis, kind in places]
    return np.stack(axes, axis=1, dtype=np.float64)


def _read_compressed(body: bytes, header: Header) -> np.ndarray:
    """Read the coordinates from an LZF-compressed body that is stored field by field."""
    lzf = require("lzf", "python-neo-lzf")
    offsets = [0, *accumulate(size * header.points for size in header.sizes)]
    packed, unpacked = struct.unpack("<II", body[:8].ljust(8))
    _check_padded(body, 8 + packed)
    check_length(unpacked, offsets[-1], "unpacked bytes")
    check_unpacked(unpacked)
    fields = body[8 : 8 + packed]  # Some writers store the data raw if LZF cannot shrink it.
    with parsing(".pcd"), suppress(ValueError):
        expanded = lzf.decompress(fields, min(unpacked, LZF_RATIO * packed))
        fields = expanded if expanded is not None and len(expanded) == unpacked else fields
    if len(fields) != unpacked:
        raise ValueError(f"the compressed data is damaged. {AGAIN}")
    places = zip(header.axes, header.kinds, strict=True)
    axes = [np.frombuffer(fields, kind, header.points, offsets[axis]) for axis, kind in places]
    return np.stack(axes, axis=1, dtype=np.float64)


def _check_padded(body: bytes, size: int) -> None:
    """Check that the body has `size` bytes, apart from the zeros that PCL pads a binary file with."""
    if len(body) < size or body[size:].strip(b"\0\r\n"):
        check_length(len(body), size, "bytes of data")
