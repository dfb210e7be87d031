"""Read meshes and clouds through trimesh, and draw points on a surface."""

import io
import re
from pathlib import Path

import numpy as np

from fdiv_ot.data.optional import require
from fdiv_ot.data.text import decode

_HEADERS = {"ply": re.compile(r"ply.*?end_header", re.DOTALL), "off": re.compile(r"\s*\w*OFF\s*(\d+)\s+(\d+)")}
_LONGEST_HEADER = 1000  # Lines.
_NO_FACES = np.empty((0, 3), dtype=np.int64)


def read_mesh(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices `(n, 3)` in the file's order, and the triangles `(k, 3)`, if there are any."""
    kind = path.suffix.lower()[1:]
    parse = getattr(require(f"trimesh.exchange.{kind}", "trimesh"), f"load_{kind}")
    triangulate = require("trimesh.geometry", "trimesh").triangulate_quads
    raw = _prepare(path.read_bytes(), kind)
    try:
        # A nameless stream and no resolver: trimesh cannot open the materials or textures that a file names.
        loaded = parse(io.BytesIO(raw), skip_materials=True, maintain_order=True, fix_texture=False)
        mesh = next(iter(loaded.get("geometry", {}).values()), loaded)
        vertices = np.asarray(mesh.get("vertices", []), dtype=np.float64)
        faces = triangulate(mesh["faces"]) if len(mesh.get("faces", [])) else _NO_FACES
    except Exception as error:  # trimesh reports a damaged file with whatever exception it runs into.
        raise ValueError(f"not a valid .{kind} file ({error!r}). Export it again.") from error

    if vertices.shape[1:] != (3,):
        raise ValueError("found no vertices with x, y and z. Export the file again.")
    if len(faces) and not 0 <= faces.min() <= faces.max() < len(vertices):
        raise ValueError("a face refers to a vertex that does not exist. Export the file again.")
    return vertices, faces.reshape(-1, 3)


def _prepare(raw: bytes, kind: str) -> bytes:
    """Give trimesh clean UTF-8, and of an OBJ file only the geometry, which it then keeps in one piece."""
    if kind == "ply" and b"format binary" in raw[:100]:
        return raw
    text = decode(raw)
    if kind == "obj":
        return _obj_geometry(text).encode()
    lines = [line for line in re.sub(r"#.*", "", text).split("\n") if line.strip()]
    _check_complete(lines, kind)
    return "\n".join(lines).encode()


def _obj_geometry(text: str) -> str:
    """Keep vertices and faces, checked: trimesh would misread short vertices and relative indices."""
    kept, vertices = [], 0
    for number, line in enumerate(text.replace("\\\n", " ").split("\n"), 1):
        key, *values = line.partition("#")[0].split() or [""]
        if key not in ("v", "f"):
            continue
        try:
            if len(values) < 3:
                raise ValueError("expected at least three values")
            if key == "v":
                kept.append("v {} {} {}".format(*map(float, values[:3])))
                vertices += 1
            else:
                kept.append("f " + " ".join(_obj_index(corner, vertices) for corner in values))
        except ValueError as error:
            raise ValueError(f"line {number}: {error}. Correct the line, or export the file again.") from None
    return "\n".join(kept)


def _obj_index(corner: str, vertices: int) -> str:
    """The vertex of `vertex/texture/normal`. A negative one counts back from the latest vertex."""
    index = int(corner.partition("/")[0])
    if index == 0 or index < -vertices:
        raise ValueError("a face refers to a vertex that does not exist")
    return str(index if index > 0 else vertices + 1 + index)


def _check_complete(lines: list[str], kind: str) -> None:
    """trimesh accepts a text file that was cut short, so compare it with the counts in its header."""
    header = _HEADERS[kind].match("\n".join(lines[:_LONGEST_HEADER]))
    if header is None:
        return  # Left for trimesh to report.
    counts = header.groups() or re.findall(r"^element\s+\S+\s+(\d+)", header[0], re.MULTILINE)
    declared, found = sum(map(int, counts)), len(lines) - header[0].count("\n") - 1
    if found < declared:
        raise ValueError(f"the file is cut short: it has {found} of {declared} rows. Export or copy it again.")


def sample_surface(vertices: np.ndarray, faces: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Draw points uniformly by area. The draw depends on `rng` alone, not on the version of trimesh."""
    corners = vertices[faces]  # (k, 3 corners, 3)
    areas = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1)
    if not areas.any():
        raise ValueError("the mesh's faces have no area to draw from. Leave n out to get its vertices.")
    drawn = rng.choice(len(faces), size=n, p=areas / areas.sum())
    return np.einsum("nc,ncd->nd", rng.dirichlet(np.ones(3), size=n), corners[drawn])
