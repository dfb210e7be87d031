"""Choose the points that a picture is framed on, and the camera for a 3-D cloud."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

UP_AXES = ("x", "y", "z", "-x", "-y", "-z")

TAIL = 0.05  # The share of points, at each end of each axis, that lies outside a cloud's core.
REACH = 0.4  # How far the bulk extends past the core, in longest sides of the core.
LEAST_GAIN = 1.5  # Points are left out only if that enlarges the rest by this factor.

SAMPLE = 2000  # The points of each cloud by which views are compared.
CELL = 4  # The side of the cells that measure a silhouette of n points, in RMS radii / √n. Most then hold several.
AZIMUTHS = (30, -30, 15, -15, 45, -45, 60, -60, 75, -75)  # In degrees from the front. The first wins a tie.
# By elevation in degrees, the weight of a silhouette. Only a flat scene is worth seeing from above.
ELEVATIONS = {15: 1.0, 50: 0.7}
# The same by up axis, if none is given. Surveys have z up, and most meshes y.
GUESSES = {"z": 1.0, "y": 0.9}


class View(NamedTuple):
    """A camera, in the terms of Matplotlib's `view_init`."""

    elev: float
    azim: float
    roll: float
    vertical_axis: str

    def seen(self, points: np.ndarray) -> np.ndarray:
        """Return the points' camera coordinates: to the right, upwards and towards the camera."""
        elevation, azimuth = np.radians([self.elev, self.azim])
        right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
        towards = np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)]) * np.cos(elevation)
        sign = np.cos(np.radians(self.roll))
        basis = np.stack([sign * right, sign * np.cross(towards, right), towards])
        return points @ np.roll(basis, "xyz".index(self.vertical_axis) - 2, axis=1).T


def check_up(up: str | None) -> None:
    if up is not None and up not in UP_AXES:
        raise ValueError(f"up is {up!r}. Give one of {', '.join(UP_AXES)}, or leave it out.")


def bulk(points: np.ndarray) -> np.ndarray:
    """Return the finite points, without the few outliers that would shrink the rest to a speck."""
    points = points[np.isfinite(points).all(1)]
    if len(points) == 0:
        return points
    low = np.quantile(points, TAIL, axis=0, method="lower")
    high = np.quantile(points, 1 - TAIL, axis=0, method="higher")
    reach = REACH * (high - low).max()
    near = points[((low - reach <= points) & (points <= high + reach)).all(1)]
    return near if 0 < LEAST_GAIN * _longest_side(near) < _longest_side(points) else points


def telling_view(clouds: Sequence[np.ndarray], up: str | None = None) -> View:
    """Choose the upright view in which the 3-D clouds have the largest silhouettes, each relative to its size."""
    samples = [_unit_sample(points) for points in map(bulk, clouds) if len(points)]
    weights = {
        _view(axis, elevation, azimuth): axis_weight * elevation_weight
        for axis, axis_weight in (GUESSES if up is None else {up: 1.0}).items()
        for elevation, elevation_weight in ELEVATIONS.items()
        for azimuth in AZIMUTHS
    }
    return max(weights, key=lambda view: weights[view] * sum(_silhouette(view.seen(each)) for each in samples))


def _view(up: str, elevation: float, azimuth: float) -> View:
    """Return the camera that has `up` pointing upwards, at these angles in degrees from the front."""
    axis = up[-1]
    front = -90 if axis == "z" else 0  # x then runs to the right, unless it is up
    if up.startswith("-"):
        return View(-elevation, front + 180 - azimuth, 180, axis)
    return View(elevation, front + azimuth, 0, axis)


def _longest_side(points: np.ndarray) -> float:
    return float(np.ptp(points, axis=0).max())


def _unit_sample(points: np.ndarray) -> np.ndarray:
    """Return at most SAMPLE of the points, centred and scaled to an RMS radius of 1."""
    if len(points) > SAMPLE:
        points = np.random.default_rng(0).choice(points, SAMPLE, replace=False)
    points = points - points.mean(0)
    return points / (np.sqrt(points.var(0).sum()) or 1.0)


def _silhouette(seen: np.ndarray) -> int:
    """Estimate the projected area of a cloud as the number of grid cells that its points occupy."""
    cells = np.floor(seen * np.sqrt(len(seen)) / CELL)
    return len(np.unique(cells[:, 0] + 1j * cells[:, 1]))
