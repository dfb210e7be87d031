"""Generate pairs of 2-D densities, painted from formulas to resemble the four that the paper uses.

Positions are complex numbers x + iy in the unit square.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch

from fdiv_ot.data.arguments import check_integer, check_name, private_generator
from fdiv_ot.data.density import sample_density

PIXELS = 200  # The number along each side of the canvas.
DABS = 80  # The discs that make up a brush stroke, enough for neighbours to merge.

Inks = tuple[np.ndarray, np.ndarray]


def _canvas() -> np.ndarray:
    return np.linspace(0, 1, PIXELS) + 1j * np.linspace(1, 0, PIXELS)[:, None]


def _ellipse(centre: complex, half_width: float, half_height: float, tilt: float = 0.0) -> np.ndarray:
    offset = (_canvas() - centre) * np.exp(-1j * tilt)
    return np.hypot(offset.real / half_width, offset.imag / half_height) <= 1


def _stroke(path: np.ndarray, radii: list[float], darkness: list[float]) -> np.ndarray:
    """Move a soft round brush along `path`; `radii` and `darkness` are evenly spaced from start to end."""

    def spread(values: np.ndarray | list[float]) -> np.ndarray:
        return np.interp(np.linspace(0, 1, DABS), np.linspace(0, 1, len(values)), values)

    canvas, ink = _canvas(), np.zeros((PIXELS, PIXELS))
    for centre, radius, dark in zip(spread(path), spread(radii), spread(darkness), strict=True):
        depth = np.clip(1.4 * (1 - abs(canvas - centre) / radius), 0, 1)
        ink = np.maximum(ink, dark * depth)
    return ink


def _crescents() -> Inks:
    arc = 0.475 + 0.505j + 0.345 * np.exp(1j * np.linspace(-3.3, 2.2, DABS))
    radii = [0.06, 0.07, 0.1, 0.115, 0.12, 0.105, 0.08, 0.06]
    darkness = [0.0, 0.55, 1.0, 1.0, 1.0, 0.95, 0.5, 0.0]
    return _ellipse(0.513 + 0.47j, 0.17, 0.112), _stroke(arc, radii, darkness)


def _densities() -> Inks:
    crescent = _ellipse(0.68 + 0.455j, 0.275, 0.255) & ~_ellipse(0.6 + 0.53j, 0.22, 0.22)
    comma = crescent & (_canvas().real > 0.66) | _ellipse(0.66 + 0.255j, 0.13, 0.08)
    return _ellipse(0.303 + 0.57j, 0.222, 0.115, tilt=0.22), comma


def _moons() -> Inks:
    bowl = _ellipse(0.365 + 0.45j, 0.295, 0.218) & ~_ellipse(0.355 + 0.51j, 0.26, 0.208)
    moon = _ellipse(0.712 + 0.47j, 0.246, 0.26) & ~_ellipse(0.645 + 0.415j, 0.226, 0.226)
    return bowl & (_canvas().imag < 0.55 - 0.15 * _canvas().real), moon


def _slopes() -> Inks:
    x = np.array([0.15, 0.09, 0.11, 0.2, 0.34, 0.48, 0.61, 0.73, 0.82, 0.82, 0.76])
    y = np.array([0.61, 0.51, 0.4, 0.34, 0.39, 0.46, 0.52, 0.53, 0.46, 0.37, 0.29])
    radii = [0.07, 0.085, 0.095, 0.11, 0.165, 0.13]
    darkness = [0.9, 0.75, 0.8, 1.0, 1.0, 1.0]
    return _ellipse(0.513 + 0.47j, 0.17, 0.112), _stroke(x + 1j * y, radii, darkness)


_PAINTERS: dict[str, Callable[[], Inks]] = {
    "crescents": cache(_crescents),
    "densities": cache(_densities),
    "moons": cache(_moons),
    "slopes": cache(_slopes),
}
PAIRS = tuple(_PAINTERS)


def sample_pair(name: str, n: int, *, seed: int = 0) -> tuple[torch.Tensor, torch.Tensor]:
    """Draw a source and a target cloud in the unit square.

    Args:
        name: One of `PAIRS`.
        n: The number of points in each cloud.
        seed: The same seed gives the same clouds. The global random state is not used.

    Returns:
        Two float32 CPU tensors of shape `(n, 2)`.
    """
    check_name(name, PAIRS)
    check_integer("n", n, minimum=1)
    rng = private_generator(seed)
    x, y = (torch.from_numpy(sample_density(ink, n, rng)).float() for ink in _PAINTERS[name]())
    return x, y
