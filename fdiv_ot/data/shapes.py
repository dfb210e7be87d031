"""Sample 3-D shapes that fit the cube [-0.5, 0.5]³, with z as their axis."""

from collections.abc import Callable

import numpy as np
import torch

from fdiv_ot.data.arguments import check_integer, check_name, private_generator

WIRE_RADIUS = 0.03  # The radius of the tube around the helix and the knot.


def _cylindrical(radius: np.ndarray | float, angle: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), z])


def _angles(n: int, rng: np.random.Generator) -> np.ndarray:
    return rng.uniform(0, 2 * np.pi, n)


def _directions(n: int, rng: np.random.Generator) -> np.ndarray:
    """Draw n points uniformly on the unit sphere."""
    z = rng.uniform(-1, 1, n)
    return _cylindrical(np.sqrt(1 - z**2), _angles(n, rng), z)


def _sphere(n: int, rng: np.random.Generator) -> np.ndarray:
    return 0.5 * _directions(n, rng)


def _torus(n: int, rng: np.random.Generator) -> np.ndarray:
    tube = _angles(n, rng)
    return _cylindrical(0.35 + 0.15 * np.cos(tube), _angles(n, rng), 0.15 * np.sin(tube))


def _cube(n: int, rng: np.random.Generator) -> np.ndarray:
    points = rng.uniform(-0.35, 0.35, (n, 3))
    points[np.arange(n), rng.integers(3, size=n)] = rng.choice([-0.35, 0.35], n)
    return points


def _cylinder(n: int, rng: np.random.Generator) -> np.ndarray:
    return _cylindrical(0.3, _angles(n, rng), rng.uniform(-0.5, 0.5, n))


def _cone(n: int, rng: np.random.Generator) -> np.ndarray:
    depth = np.sqrt(rng.random(n))  # The area above a depth grows as its square.
    return _cylindrical(0.4 * depth, _angles(n, rng), 0.5 - depth)


def _helix(n: int, rng: np.random.Generator) -> np.ndarray:
    t = rng.uniform(-1, 1, n)
    return _cylindrical(0.3, 3 * np.pi * t, 0.45 * t) + WIRE_RADIUS * _directions(n, rng)


def _knot(n: int, rng: np.random.Generator) -> np.ndarray:
    t = _angles(n, rng)
    trefoil = _cylindrical(0.32 + 0.15 * np.cos(3 * t), 2 * t, 0.15 * np.sin(3 * t))
    return trefoil + WIRE_RADIUS * _directions(n, rng)


_SAMPLERS: dict[str, Callable[[int, np.random.Generator], np.ndarray]] = {
    "sphere": _sphere,
    "torus": _torus,
    "cube": _cube,
    "cylinder": _cylinder,
    "cone": _cone,
    "helix": _helix,
    "knot": _knot,
}
SHAPES = tuple(_SAMPLERS)


def sample_shape(name: str, n: int, *, seed: int = 0) -> torch.Tensor:
    """Draw points on a 3-D shape inside [-0.5, 0.5]³.

    Args:
        name: One of `SHAPES`.
        n: The number of points.
        seed: The same seed gives the same cloud. The global random state is not used.

    Returns:
        A float32 CPU tensor of shape `(n, 3)`.
    """
    check_name(name, SHAPES)
    check_integer("n", n, minimum=1)
    return torch.from_numpy(_SAMPLERS[name](n, private_generator(seed))).float()
