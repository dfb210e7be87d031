"""Read packed clouds, and padded ones of very uneven size, as a few batches of items of similar size.

A *packed* side is one tensor (N, d) of the points of all items, with an index (N,) of each point's item, as in PyTorch
Geometric. The items are sorted into *buckets*, and each is padded only to its own largest item. So time and memory
follow the number of real points.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.errors import refuse
from .checks import check_side, check_tensor, common_shape
from .reader import OR_IGNORE

# A further bucket takes about as long as this many points of padding, so items share one up to that much.
BUCKET_POINTS = 2000
# A padded batch is copied into buckets only if that saves this share of its points, since the copy takes time too.
MIN_SAVED_SHARE = 0.25


class PackedSide(NamedTuple):
    """One side of B items."""

    points: Tensor  # (N, d)
    weights: Tensor | None  # (N,)
    members: Tensor  # the indices of the real points, item by item
    counts: list[int]  # how many of them each item has


class SharedSide(NamedTuple):
    """One cloud that serves every item."""

    points: Tensor  # (n, d)
    weights: Tensor | None
    mask: Tensor | None


RaggedSide = PackedSide | SharedSide


class Bucket(NamedTuple):
    items: list[int]
    inputs: tuple[Any, ...]  # x, y, a, b, x_mask and y_mask


class Ragged(NamedTuple):
    """A batch with these leading dimensions, and the items of each of its buckets."""

    shape: tuple[int, ...]
    sides: Sequence[RaggedSide]
    groups: list[list[int]]

    def buckets(self) -> Iterator[Bucket]:
        of_x, of_y = (_padded(side, self.groups) for side in self.sides)
        for items, rows, columns in zip(self.groups, of_x, of_y, strict=True):
            yield Bucket(items, tuple(part for pair in zip(rows, columns, strict=True) for part in pair))


def read_packed(inputs: Sequence[Any], indices: Sequence[Any], fills_empty: bool) -> Ragged:
    """Check x, y, a, b, x_mask and y_mask with x_batch and y_batch. A side without an index has one cloud, or B."""
    x, y, a, b, *masks = inputs
    if any(mask is not None for mask in masks):
        raise ValueError("x_batch and y_batch cannot be combined with x_mask or y_mask. Leave the masked points out.")
    named = ("x", x, a, indices[0]), ("y", y, b, indices[1])
    for (name, points, weights, index), weights_name in zip(named, "ab", strict=True):
        check_tensor(name, points, "(..., n, d)")
        check_side((weights_name, weights), ("", None), points.shape[-2])
        if index is not None:
            _check_index(name, points, weights, index)
    common_shape(
        {"x": (x, 2), "y": (y, 2), "a": (a, 1), "b": (b, 1), "x_batch": (indices[0], 1), "y_batch": (indices[1], 1)}
    )
    numbered = 1 + max(int(index.max()) for index in indices if index is not None)
    items = max([numbered, *(len(points) for points in (x, y) if points.dim() > 2)])
    sides: list[RaggedSide] = []
    for name, points, weights, index in named:
        if index is not None:
            counts = index.bincount(minlength=items)
            if not fills_empty:
                refuse(counts == 0, (items,), f"{name}_batch has no point", f"Give every item one, {OR_IGNORE}.")
            sides.append(PackedSide(points, weights, index.argsort(stable=True), counts.tolist()))
        elif side := _side_of_padded(points, weights, None, (items,)):
            sides.append(side)
        else:
            raise ValueError(
                f"{name} has shape {tuple(points.shape)}, but the packed side has {numbered} items. Pass {name}_batch, "
                "or one cloud (n, d), or one for each item, and any weights in the same form."
            )
    return Ragged((items,), sides, _groups(sides, items))


def read_uneven(inputs: Sequence[Any]) -> Ragged | None:
    """Return the padded batch x, y, a, b, x_mask and y_mask in buckets, or None if it is better solved as it is.

    That is so on a GPU, where counting the points would make the host wait; and for malformed inputs, which the usual
    checks then name.
    """
    x, y, a, b, x_mask, y_mask = inputs
    masks = [mask for mask in (x_mask, y_mask) if mask is not None]
    if not masks or not all(map(_is_plain, [x, y, *masks, *(each for each in (a, b) if each is not None)])):
        return None
    if any(mask.dtype != torch.bool for mask in masks):
        return None
    if sum(mask.numel() - int(mask.count_nonzero()) for mask in masks) <= BUCKET_POINTS:
        return None
    shape = tuple(max(x.shape[:-2], y.shape[:-2], key=len))
    sides = [side for side in (_side_of_padded(x, a, x_mask, shape), _side_of_padded(y, b, y_mask, shape)) if side]
    if len(sides) < 2 or not shape or x.shape[-1] != y.shape[-1]:
        return None
    items = math.prod(shape)
    groups, counts = _groups(sides, items), [_counts(side, items) for side in sides]
    whole = items * (x.shape[-2] + y.shape[-2])
    saved = whole - sum(_padded_size(group, counts) for group in groups)
    return Ragged(shape, sides, groups) if saved > max(BUCKET_POINTS, MIN_SAVED_SHARE * whole) else None


def _is_plain(value: Any) -> bool:
    return isinstance(value, Tensor) and value.is_cpu and value.layout == torch.strided and not value.is_nested


def _check_index(name: str, points: Tensor, weights: Tensor | None, index: Any) -> None:
    check_tensor(f"{name}_batch", index, "(N,)")
    if index.is_floating_point() or index.dtype == torch.bool:
        raise TypeError(f"{name}_batch must hold integers, got {index.dtype}. Give each point's item.")
    if points.dim() != 2 or index.shape != points.shape[:1] or (weights is not None and weights.dim() != 1):
        raise ValueError(
            f"{name} has shape {tuple(points.shape)}, and {name}_batch {tuple(index.shape)}. "
            "Pass packed points as (N, d), and their items and any weights as (N,)."
        )
    if index.min() < 0:
        raise ValueError(f"{name}_batch has a negative entry. Number the items from 0 on.")


def _side_of_padded(
    points: Tensor, weights: Tensor | None, mask: Tensor | None, shape: tuple[int, ...]
) -> RaggedSide | None:
    """Read a side whose tensors all have the leading dimensions `shape`, or all have none. Otherwise return None."""
    if (
        points.dim() < 2
        or not points.numel()
        or any(each.shape != points.shape[:-1] for each in (weights, mask) if each is not None)
    ):
        return None
    if points.dim() == 2:
        return SharedSide(points, weights, mask)
    if points.shape[:-2] != shape:
        return None
    mask = points.new_ones(points.shape[:-1], dtype=torch.bool) if mask is None else mask
    weights = None if weights is None else weights.flatten()
    return PackedSide(points.flatten(0, -2), weights, mask.flatten().nonzero()[:, 0], mask.sum(-1).flatten().tolist())


def _counts(side: RaggedSide, items: int) -> list[int]:
    return side.counts if isinstance(side, PackedSide) else [len(side.points)] * items


def _padded_size(group: list[int], counts: list[list[int]]) -> int:
    """Return the points in a bucket of these items with its padding, given all items' `counts` on each side."""
    return len(group) * sum(max(of_side[item] for item in group) for of_side in counts)


def _groups(sides: Sequence[RaggedSide], items: int) -> list[list[int]]:
    """Sort the items into classes of sizes within a factor of 2, and merge the classes that add little padding."""
    counts = [_counts(side, items) for side in sides]
    classes = defaultdict(list)
    for item, (n, m) in enumerate(zip(*counts, strict=True)):
        classes[n.bit_length(), m.bit_length()].append(item)
    size = partial(_padded_size, counts=counts)
    groups: list[list[int]] = []
    for members in (classes[key] for key in sorted(classes, key=sum, reverse=True)):
        added = [size(group + members) - size(group) - size(members) for group in groups]
        if added and min(added) <= BUCKET_POINTS:
            groups[added.index(min(added))].extend(members)
        else:
            groups.append(members)
    return [sorted(group) for group in groups]


def _padded(side: RaggedSide, groups: list[list[int]]) -> list[Sequence[Tensor | None]]:
    """Return the side's points, weights and mask in each bucket. All are gathered at once, for one backward pass."""
    if isinstance(side, SharedSide):
        return [side] * len(groups)
    counts = torch.tensor(side.counts, device=side.members.device)
    starts, places, masks = counts.cumsum(0) - counts, [], []
    for items in groups:
        sizes = [side.counts[item] for item in items]
        steps = torch.arange(max(*sizes, 1), device=counts.device)
        places.append(starts[items, None] + steps)
        masks.append(None if min(sizes) == len(steps) else steps < counts[items, None])
    # Padding takes the points that follow, or the first point, and the mask hides them.
    members = torch.cat([side.members, side.members.new_zeros(max(*side.counts, 1))])
    index, lengths = members[torch.cat([each.flatten() for each in places])], [each.numel() for each in places]

    def gathered(values: Tensor | None) -> list[Tensor | None]:
        if values is None:
            return [None] * len(groups)
        parts = values.index_select(0, index).split(lengths)
        return [part.unflatten(0, each.shape) for part, each in zip(parts, places, strict=True)]

    return list(zip(gathered(side.points), gathered(side.weights), masks, strict=True))
