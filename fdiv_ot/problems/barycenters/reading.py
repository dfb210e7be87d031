"""Check the measures of a batch of barycenter problems, and yield them one problem at a time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.errors import refuse
from ...frontend.checks import check_side, check_tensor, common_shape


class Measures(NamedTuple):
    """The k measures of one problem that have a share, detached and in float64."""

    points: Tensor  # (k, m, d); padding repeats a point that has weight
    masses: Tensor  # (k, m), of unit mass each
    shares: Tensor  # (k,), positive and of unit sum


class Names(NamedTuple):
    """What the user's function calls the points and the masses."""

    points: str
    masses: str


def leading_shape(
    names: Names, points: Tensor, masses: Tensor | None, mask: Tensor | None, shares: Tensor | None
) -> tuple[int, ...]:
    """Check the shapes of points (..., k, m, d) and of what belongs to them, and return (..., k)."""
    check_side((names.masses, masses), ("mask", mask), points.shape[-2])
    shape = common_shape({names.points: (points, 2), names.masses: (masses, 1), "mask": (mask, 1)})
    if shares is None:
        return shape
    check_tensor("weights", shares, "(..., k)")
    if shares.shape[-1] != shape[-1]:
        raise ValueError(
            f"weights has shape {tuple(shares.shape)}, but there are {shape[-1]} measures. Give each a share."
        )
    return (*common_shape({names.points: (points.expand(*shape, -1, -1), 3), "weights": (shares, 1)}), shape[-1])


def each_problem(
    names: Names,
    shape: tuple[int, ...],
    points: Tensor,
    masses: Tensor | None,
    mask: Tensor | None,
    shares: Tensor | None,
) -> Iterator[Measures]:
    """Check all values, and then yield each problem's measures. `shape` is (..., k)."""
    items, k, (m, d) = math.prod(shape[:-1]), shape[-1], points.shape[-2:]
    ones = points.new_ones((), dtype=torch.float64)
    shares = _normalised("weights", (ones if shares is None else shares).expand(shape), shape[:-1]).view(items, k)
    masses = (ones if masses is None else masses).expand(*shape, m)
    masses = _normalised(
        names.masses if mask is None else f"{names.masses} under mask",
        masses if mask is None else masses.where(mask, 0),
        shape,
    )
    is_valid = points.detach().isfinite().all(-1) | (False if mask is None else ~mask)
    refuse(
        ~is_valid.expand(*shape, m).all(-1).flatten(), shape, f"{names.points} has NaN or inf", "Remove such points."
    )
    points = points.detach().double().expand(*shape, m, d).reshape(items, k, m, d)

    def measures(points: Tensor, masses: Tensor, shares: Tensor) -> Measures:
        if mask is not None:
            points = points.where(masses[..., None] > 0, points.take_along_dim(masses.argmax(1)[:, None, None], 1))
        return Measures(points[shares > 0], masses[shares > 0], shares[shares > 0])

    return map(measures, points, masses.view(items, k, m), shares)


def _normalised(name: str, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return the values (*shape, count) as rows of unit sum."""
    values = values.detach().double().reshape(-1, values.shape[-1])
    refuse(
        ~((values >= 0) & values.isfinite()).all(1), shape, f"{name} is negative, NaN or inf", "Make it zero or more."
    )
    refuse(values.sum(1) == 0, shape, f"{name} is all zero", "Give some entry a weight.")
    return values / values.sum(1, True)
