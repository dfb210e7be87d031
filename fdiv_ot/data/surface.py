"""The mesh that the readers return, and uniform sampling of its surface."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fdiv_ot.data.guards import AGAIN, require

QUAD = [(0, 1, 2), (2, 3, 0)]  # The points that a seed draws depend on this order.


@dataclass(frozen=True)
class Mesh:
    """Vertices and the polygonal faces on them. A cloud is a mesh without faces."""

    vertices: np.ndarray  # (n, d), float64
    corners: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # The vertices of one face after another.
    sizes: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # How many corners each face has.

    @classmethod
    def of_triangles(cls, vertices: np.ndarray, triangles: np.ndarray) -> "Mesh":
        return cls(vertices, triangles.ravel(), np.full(len(triangles), 3))

    def __post_init__(self) -> None:
        exists = (self.corners >= 0) & (self.corners < len(self.vertices))
        if not exists.all() or (self.corners % 1).any():
            raise ValueError(f"a face refers to a vertex that does not exist. {AGAIN}")


def sample_surface(mesh: Mesh, n: int, rng: np.random.Generator) -> np.ndarray:
    """Draw n points (n, 3) on the faces, uniformly by area."""
    triangles = np.concatenate([np.empty((0, 3, 3)), *_triangles(mesh)])  # (k, 3 corners, 3)
    sides = triangles[:, 1:] - triangles[:, :1]
    areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1)
    if not 0 < areas.sum() < np.inf:
        raise ValueError("the mesh's faces have no area to draw from. Leave n out to get its vertices.")
    drawn = rng.choice(len(triangles), size=n, p=areas / areas.sum())
    return np.einsum("nc,ncd->nd", rng.dirichlet(np.ones(3), size=n), triangles[drawn])


def _triangles(mesh: Mesh) -> Iterator[np.ndarray]:
    """Triangulate the faces, and yield the triangles in arrays of shape (k, 3, 3)."""
    firsts = np.cumsum(mesh.sizes) - mesh.sizes
    for size in np.unique(mesh.sizes[mesh.sizes >= 3]):
        corners = mesh.corners[firsts[mesh.sizes == size, None] + np.arange(size)]
        polygons = mesh.vertices[corners.astype(int)]  # (k, size, 3)
        yield from [polygons] if size == 3 else _split(polygons)


def _split(polygons: np.ndarray) -> Iterator[np.ndarray]:
    """Triangulate polygons of one size as fans, or by ear clipping where a triangle of the fan would be flipped."""
    spokes = polygons[:, 1:] - polygons[:, :1]
    fan_normals = np.cross(spokes[:, :-1], spokes[:, 1:])
    normals = fan_normals.sum(axis=1)
    folded = (np.einsum("kbd,kd->kb", fan_normals, normals) < 0).any(axis=1)
    size = polygons.shape[1]
    fan = QUAD if size == 4 else [(0, corner, corner + 1) for corner in range(1, size - 1)]
    yield polygons[~folded][:, fan].swapaxes(0, 1).reshape(-1, 3, 3)
    yield from map(_clip_ears, polygons[folded], normals[folded])


def _clip_ears(polygon: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Triangulate one non-convex polygon by ear clipping, after projecting it onto a coordinate plane."""
    earcut = require("mapbox_earcut", "mapbox-earcut")
    outline = np.delete(polygon - polygon[0], abs(normal).argmax(), axis=1)  # Seen along the axis nearest its normal.
    corners = earcut.triangulate_float64(np.ascontiguousarray(outline), np.array([len(outline)], np.uint32))
    return polygon[corners].reshape(-1, 3, 3)
