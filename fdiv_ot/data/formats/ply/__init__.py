"""Read a .ply file, text or binary.

Of the libraries under a permissive licence, trimesh misreads lists of unequal lengths, meshio refuses them on
vertices, and miniply rounds doubles.
"""

import re
from pathlib import Path

from fdiv_ot.data.formats.ply.binary import read_binary
from fdiv_ot.data.formats.ply.header import parse_header
from fdiv_ot.data.formats.ply.text import read_text
from fdiv_ot.data.formats.rows import content_lines
from fdiv_ot.data.guards import AGAIN
from fdiv_ot.data.surface import Mesh
from fdiv_ot.data.text import decode

_BINARY = re.compile(rb"[\r\n][ \t]*format[ \t]+binary_(little|big)_endian")
_END = re.compile(rb"[\r\n][ \t]*end_header[ \t]*(\r\n|\r|\n)")


def read_ply(path: Path) -> Mesh:
    raw = path.read_bytes()
    end = _END.search(raw)
    if end and (binary := _BINARY.search(raw, 0, end.start())):
        elements = parse_header(content_lines(decode(raw[: end.start()].replace(b"\0", b" "))))
        return read_binary(raw[end.end() :], elements, "<" if binary[1] == b"little" else ">")
    lines = content_lines(decode(raw))
    last = next((index for index, (_, text) in enumerate(lines) if text == "end_header"), None)
    if last is None:
        raise ValueError(f"not a valid .ply file: it has no line end_header. {AGAIN}")
    return read_text(lines[last + 1 :], parse_header(lines[:last]))
