"""Check the inputs of a Gromov-Wasserstein problem, and bring them into flat float64 form."""

from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ...core.errors import refuse
from ...core.ranks import ALONE
from ...frontend.arrays import as_tensors
from ...frontend.batch import Side
from ...frontend.checks import check_side, check_tensor, common_shape
from ...frontend.clouds import Marginals
from ...frontend.reader import Reader
from ...frontend.settings import Settings
from .clouds import BetweenClouds, centred
from .matrices import BetweenMatrices

# A matrix may differ from its transpose by this share of its largest entry, which allows for rounding in float32.
ASYMMETRY = 1e-4


def read_gromov_clouds(
    x: Tensor, y: Tensor, features: Any, alpha: float, marginals: Marginals, settings: Settings
) -> tuple[BetweenClouds, Tensor, torch.dtype]:
    """Return the problem, the points y (B, m, d) before they were centred, and the dtype of the results."""
    check_tensor("x", x, "(..., n, d)")
    check_tensor("y", y, "(..., m, d)")
    counts, given = (x.shape[-2], y.shape[-2]), {"x": x, "y": y}
    if features is not None:
        given |= _features(features, counts)
    reader, sides = _sides(given, counts, alpha, marginals, settings)
    flat = [_values(reader, name, value, side) for (name, value), side in zip(given.items(), 2 * sides, strict=False)]
    of_points = flat[2:] or [points[..., :0] for points in flat]
    clouds = [centred(points, own, side.weights) for points, own, side in zip(flat[:2], of_points, sides, strict=True)]
    return BetweenClouds(clouds[0], clouds[1], 1.0 if features is None else alpha, reader.shape), flat[1], reader.dtype


def read_gromov_matrices(
    of_x: Tensor, of_y: Tensor, between: Tensor | None, alpha: float, marginals: Marginals, settings: Settings
) -> tuple[BetweenMatrices, torch.dtype]:
    """Return the problem, and the dtype of the results."""
    given = {"Cx": of_x, "Cy": of_y} | ({} if between is None else {"M": between})
    for name, value in given.items():
        check_tensor(name, value, "(..., rows, columns)")
    n, m = of_x.shape[-2], of_y.shape[-2]
    for (name, value), wanted in zip(given.items(), ((n, n), (m, m), (n, m)), strict=False):
        if value.shape[-2:] != wanted:
            remedy = "Cx and Cy hold the pairs within each side, and M those between them."
            raise ValueError(f"{name} has shape {tuple(value.shape)}, but must end in {wanted}. {remedy}")
    reader, (x, y) = _sides(given, (n, m), alpha, marginals, settings)
    flat = []
    for (name, value), rows, columns in zip(given.items(), (x, y, x), (x, y, y), strict=False):
        if columns.mask is not None:
            value = value.where(columns.mask.view(*reader.shape, 1, -1), 0)
        values = _values(reader, name, value, rows)
        flat.append(values if rows.mask is None else values.where(rows.mask[..., None], 0))
    for name, values in zip(given, flat[:2], strict=False):
        is_asymmetric = (values - values.mT).abs().amax((1, 2)) > ASYMMETRY * values.abs().amax((1, 2))
        refuse(is_asymmetric, reader.shape, f"{name} is not symmetric", f"Pass ({name} + {name}.mT) / 2.")
    costs, alpha = (None, 1.0) if between is None else (flat[2], alpha)
    return BetweenMatrices(flat[0], flat[1], costs, x.weights, y.weights, alpha, reader.shape), reader.dtype


def _features(features: Any, counts: tuple[int, int]) -> dict[str, Tensor]:
    if not isinstance(features, tuple | list) or len(features) != 2:
        raise TypeError(f"features must be a pair, got {type(features).__name__}. Pass (those of x, those of y).")
    given = as_tensors({"features[0]": features[0], "features[1]": features[1]})
    for (name, value), count in zip(given.items(), counts, strict=True):
        check_tensor(name, value, "(..., points, k)")
        if value.shape[-2:] != (wanted := (count, given["features[0]"].shape[-1])):
            remedy = "Give each point one row, of one length on both sides."
            raise ValueError(f"{name} has shape {tuple(value.shape)}, but must end in {wanted}. {remedy}")
    return given


def _sides(
    given: dict[str, Tensor], counts: tuple[int, int], alpha: float, marginals: Marginals, settings: Settings
) -> tuple[Reader, list[Side]]:
    """Check alpha, the weights and the masks. Return a reader for the `given` tensors, and both sides of unit mass."""
    if not isinstance(alpha, Real) or isinstance(alpha, bool) or not 0 <= alpha <= 1:
        raise ValueError(f"alpha must be a number from 0 to 1, got {alpha!r}. It is the weight of the structure.")
    a, b, x_mask, y_mask = marginals
    check_side(("a", a), ("x_mask", x_mask), counts[0])
    check_side(("b", b), ("y_mask", y_mask), counts[1])
    for name, weights in ("a", a), ("b", b):
        if weights is not None and weights.requires_grad and torch.is_grad_enabled():
            raise NotImplementedError(f"Gromov-Wasserstein has no gradient in the weights. Pass {name}.detach().")
    lines = {name: (value, 1) for name, value in marginals._asdict().items()}
    shape = common_shape({name: (value, 2) for name, value in given.items()} | lines)
    is_double = any(value is not None and value.dtype == torch.float64 for value in (*given.values(), a, b))
    dtype = torch.float64 if is_double else torch.float32
    reader = Reader(shape, dtype, dtype, next(iter(given.values())).device, settings, None)
    return reader, [
        reader.normalised(name, reader.side(name, weights, mask, count), weights is None, ALONE)
        for name, weights, mask, count in (("a", a, x_mask, counts[0]), ("b", b, y_mask, counts[1]))
    ]


def _values(reader: Reader, name: str, value: Tensor, side: Side) -> Tensor:
    """Return the rows (B, n, k) that belong to a side's points, which must be finite apart from the padding."""
    try:
        values = reader.with_points(name, value, side).points
    except ValueError as error:  # Its remedy names an option that these problems lack.
        raise ValueError(str(error).partition(", or pass check_finite")[0].rstrip(".") + ".") from None
    assert values is not None
    return values
