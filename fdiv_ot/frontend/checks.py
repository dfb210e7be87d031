"""Check the user's tensors. Every error names the argument and a remedy."""

import math
from typing import Any

import torch
from torch import Tensor

from ..core.devices import lacks_float64
from ..core.errors import refuse
from ..core.torch_func import is_vmapped, refuse_vmap
from ..divergences import Divergence

# Costs from here up forbid a pair as +inf does. It lies just below 1e30, however that was rounded.
FORBIDDEN = 0.99e30
FORBIDDEN_HINT = "A cost of 1e30 or more forbids its pair too, so rescale the costs if real ones are that large."


def check_tensor(name: str, value: Any, shape: str) -> None:
    """Raise unless `value` is a dense, real, non-empty tensor with the dimensions of `shape`, such as "(..., n, d)"."""
    if not isinstance(value, Tensor):
        got = f"Convert this {type(value).__name__} with torch.as_tensor."
        raise TypeError(f"{name} must be a tensor, an array, or a list of numbers with rows of equal length. {got}")
    if value.is_complex() or value.layout != torch.strided or value.is_nested:
        raise TypeError(f"{name} must be dense and real, got {value.layout}, {value.dtype}. Convert it first.")
    if lacks_float64(value):
        raise TypeError(
            f"{name} is on {value.device}, which has no float64 for the potentials. "
            f"Pass {name}.cpu() and the other inputs likewise; gradients flow back to the device."
        )
    if is_vmapped(value):
        refuse_vmap()
    if value.dim() < shape.count(","):
        raise ValueError(f"{name} must have shape {shape}, got {tuple(value.shape)}. Add the missing dimension.")
    if value.numel() == 0:
        raise ValueError(f"{name} is empty: its shape is {tuple(value.shape)}. Pass at least one point.")


def check_side(weights: tuple[str, Any], mask: tuple[str, Any], count: int) -> None:
    """Check the optional weights and mask of `count` points. Each is given as a pair of its name and its value."""
    for name, value in (weights, mask):
        if value is not None:
            check_tensor(name, value, "(..., points)")
            if value.shape[-1] != count:
                raise ValueError(
                    f"{name} has shape {tuple(value.shape)}, but there are {count} points. Give one entry per point."
                )
    if mask[1] is not None and mask[1].dtype != torch.bool:
        raise TypeError(f"{mask[0]} must be bool, got {mask[1].dtype}. Pass {mask[0]}.bool(), True for real points.")


def common_shape(tensors: dict[str, tuple[Tensor | None, int]]) -> tuple[int, ...]:
    """Return the broadcast leading dimensions of tensors, each given with its number of trailing dimensions.

    It raises if they do not broadcast, or if the tensors are on different devices.
    """
    given = {name: (value, value.shape[:-own]) for name, (value, own) in tensors.items() if value is not None}
    if len({value.device for value, _ in given.values()}) > 1:
        places = ", ".join(f"{name} on {value.device}" for name, (value, _) in given.items())
        raise ValueError(f"The inputs are on different devices: {places}. Move them to one with .to(device).")
    shapes = [shape for _, shape in given.values()]
    sizes = [{shape[k] for shape in shapes if len(shape) >= -k} - {1} for k in range(-max(map(len, shapes)), 0)]
    if any(len(size) > 1 for size in sizes):
        leading = ", ".join(f"{name} {tuple(shape)}" for name, (_, shape) in given.items())
        raise ValueError(f"The leading dimensions do not broadcast: {leading}. Make them equal, or 1.")
    return tuple(max(size, default=1) for size in sizes)


def check_forbidden(
    name: str, values: Tensor, a: Tensor, b: Tensor, phi: Divergence, exact: tuple[bool, bool], shape: tuple[int, ...]
) -> None:
    """Raise if the forbidden pairs of a cost matrix (B, n, m) make it infeasible in a way that shows without solving.

    That is so if the divergence needs mass on every pair, or as `refuse_isolated` finds.
    """
    weighted = (a > 0)[:, :, None] & (b > 0)[:, None]
    if phi.at_zero == math.inf:
        refuse_missing_pairs((values.isposinf() & weighted).flatten(1).any(1), shape, phi, f"{name} has +inf")
    allowed = weighted & (values < FORBIDDEN)
    refuse_isolated(name, (allowed.any(2), allowed.any(1)), (a, b), exact, shape)


def refuse_missing_pairs(faulty: Tensor, shape: tuple[int, ...], phi: Divergence, cause: str) -> None:
    """Raise for the `faulty` items (B,), which forbid a pair under a divergence whose φ(0) is infinite."""
    fault = f"divergence {phi!r} puts mass on every pair, since its φ(0) is infinite, but {cause}"
    refuse(faulty, shape, fault, "Use 'chi2', 'kl', 'hellinger', 'js' or 'triangular'.")


def refuse_isolated(
    name: str,
    allowed: tuple[Tensor, Tensor],
    weights: tuple[Tensor, Tensor],
    exact: tuple[bool, bool],
    shape: tuple[int, ...],
) -> None:
    """Raise if a point with weight on an `exact` side is not among those that have an `allowed` pair."""
    for line, has_pair, own, is_exact in zip(("row", "column"), allowed, weights, exact, strict=True):
        if is_exact:
            fault = f"{name} is infeasible: it forbids every pair of a {line} that has weight"
            remedy = f"Allow a pair there, mask the point, or set unbalanced or mass. {FORBIDDEN_HINT}"
            refuse(((own > 0) & ~has_pair).any(1), shape, fault, remedy)
