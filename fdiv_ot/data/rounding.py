"""Tell whether float32 can hold a cloud, and whether its rounding would be noticeable."""

import numpy as np

NOTICEABLE = 0.02  # The share of the spacing from which rounding gets a warning.
SAMPLE = 1024  # Points on which rounding is measured.
PROBES = 15  # Points whose nearest neighbours give the spacing.
BLOCK = 8192  # Coordinates compared with the probes at a time.


def check_range(points: np.ndarray) -> None:
    if max(points.max(), -points.min()) > np.finfo(np.float32).max:
        raise ValueError("a coordinate is too large for float32. Pass dtype=torch.float64.")


def noticeable_rounding(points: np.ndarray) -> tuple[float, float] | None:
    """Return float32's rounding error and the points' spacing, or None if the error is negligible beside it."""
    sample = points[:: -(-len(points) // SAMPLE)]
    errors = sorted(abs(sample - sample.astype(np.float32)).max(axis=1))
    rounding = errors[len(errors) * 9 // 10]  # Not the largest, which may be an outlier's.
    probes = sample[:: -(-len(sample) // PROBES)]
    # The cloud's spacing is at least what its sample's would shrink to on a line. So most clouds skip the full search.
    if rounding < NOTICEABLE * _spacing(probes, sample) * len(sample) / len(points) < np.inf:
        return None
    spacing = _spacing(probes, points)
    return (rounding, spacing) if rounding >= NOTICEABLE * spacing else None


def _spacing(probes: np.ndarray, points: np.ndarray) -> float:
    """Return the median distance from a probe to the nearest point that is not a duplicate of it."""
    nearest = np.full(len(probes), np.inf)
    rows = BLOCK // points.shape[1] + 1
    for start in range(0, len(points), rows):
        offsets = points[start : start + rows].T.copy() - probes[:, :, None]  # (probes, d, rows)
        squares = np.einsum("pdr,pdr->pr", offsets, offsets)
        squares[squares == 0] = np.inf
        nearest = np.minimum(nearest, squares.min(axis=1))
    return sorted(nearest)[len(nearest) // 2] ** 0.5
