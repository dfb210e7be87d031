"""Compute the loss between two clouds: solve, debias and reduce."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core.devices import lacks_float64, on_device, via_cpu
from ..core.errors import numbered_as
from .arrays import as_tensors
from .batch import Batch
from .chunks import ChunkedSolve, Solver, WarmStartCache, caching_solver, chunks_of
from .clouds import Marginals, read_clouds
from .debias import debiased
from .empty import nonempty_items, padded_if_empty, reduced_without_empty
from .fused import fused_loss
from .mistakes import refusing_fixed_matrix, warn_of_indices_as_weights
from .packed import Ragged, read_packed, read_uneven
from .settings import LossSettings, Settings, agree_on_options

INPUTS = "x", "y", "a", "b", "x_mask", "y_mask", "x_batch", "y_batch"
# Under this key, the warm-start cache holds a cache for each bucket of the last call, by the bucket's first item.
BUCKETS = "buckets", 0


def eager_loss(inputs: Sequence[Any], given: Mapping[str, Any], cache: WarmStartCache | None = None) -> Tensor:
    """Compute the loss without the operator. `inputs` are the INPUTS, and `given` the options."""
    inputs = list(as_tensors(dict(zip(INPUTS, inputs, strict=True))).values())
    if callable(given["cost"]) and lacks_float64(inputs[0]):
        given = {**given, "cost": on_device(given["cost"], inputs[0].device)}

    @via_cpu
    def run(*inputs: Any) -> Tensor:
        settings, options = agree_on_options(given, inputs[0])
        if ragged := _ragged(inputs[:6], inputs[6:], settings, options):
            values, kept = _of_buckets(ragged, settings, options, cache)
        else:
            values, kept = _of_batch(inputs[:6], settings, options, cache)
        return options.reduced(values) if kept is None else reduced_without_empty(values, kept, options.reduction)

    return run(*inputs)


def _ragged(inputs: Sequence[Any], indices: Sequence[Any], settings: Settings, options: LossSettings) -> Ragged | None:
    """Return the batch in buckets if it is packed, or if it is padded so unevenly that they save time."""
    if any(index is not None for index in indices):
        if settings.is_shared:
            raise ValueError("x_batch and y_batch are not supported with group. Pad the clouds, and pass masks.")
        return read_packed(inputs, indices, options.empty == "ignore")
    warn_of_indices_as_weights(*inputs[:4])
    # A callable cost may rely on the batch's shape, and the ranks of a group exchange whole batches.
    is_rigid = callable(settings.cost) or settings.is_shared or torch._C._are_functorch_transforms_active()
    is_rigid = is_rigid or settings.backend == "triton"  # as on a GPU
    return None if is_rigid else read_uneven(inputs)


def _of_buckets(
    ragged: Ragged, settings: Settings, options: LossSettings, cache: WarmStartCache | None
) -> tuple[Tensor, Tensor | None]:
    """Take the losses of each bucket, and return them in the order of the items."""
    epsilon, results = settings.epsilon_of(ragged.shape, ragged.sides[0].points.device), []
    earlier: Any = {} if cache is None else cache.pop(BUCKETS, {})
    caches = {bucket[0]: earlier.get(bucket[0], {}) for bucket in ragged.groups}
    for items, inputs in ragged.buckets():
        own = settings if epsilon is None else replace(settings, epsilon=epsilon[items, 0])
        with numbered_as(items, ragged.shape):
            results.append(_of_batch(inputs, own, options, None if cache is None else caches[items[0]]))
    if cache is not None:
        cache[BUCKETS] = caches
    order = torch.tensor([item for group in ragged.groups for item in group], device=results[0][0].device).argsort()
    values, kept = (
        None if parts[0] is None else torch.cat(parts)[order].view(ragged.shape) for parts in zip(*results, strict=True)
    )
    assert values is not None
    return values, kept


def _of_batch(
    inputs: Sequence[Any], settings: Settings, options: LossSettings, cache: WarmStartCache | None
) -> tuple[Tensor, Tensor | None]:
    """Return each item's loss (...), and with empty="ignore" which items count."""
    if options.debias and callable(settings.cost):
        settings = replace(settings, cost=refusing_fixed_matrix(settings.cost))
    ignoring = options.empty == "ignore"
    inputs = padded_if_empty(inputs) if ignoring else inputs
    general = partial(_general_loss, settings, options, cache)
    if (values := fused_loss(inputs, settings, options, general)) is None:
        values = general(*inputs)
    return values, nonempty_items(values, inputs, settings.ranks) if ignoring else None


def _general_loss(settings: Settings, options: LossSettings, cache: WarmStartCache | None, *inputs: Any) -> Tensor:
    """Return each item's loss before the reduction, (...). A large batch is solved in chunks."""
    clouds = read_clouds(inputs[0], inputs[1], Marginals(*inputs[2:]), settings, options.empty == "ignore")
    if options.value == "objective":  # its gradient needs no linear solve in either mode
        settings = replace(settings, gradient="envelope")
    if len(chunks_of(clouds)) == 1:
        batch = clouds.batch()
        (values,) = _values(settings, options, batch, caching_solver(settings, cache))
        return batch.unflattened(values).to(batch.dtype)
    (values,) = ChunkedSolve(clouds, settings, partial(_values, settings, options), cache).values()
    return clouds.frame.result(values)


def _values(settings: Settings, options: LossSettings, batch: Batch, solver: Solver) -> tuple[Tensor]:
    """Return each item's cost or objective, debiased if that is asked for, (B,)."""
    if options.debias:
        return (debiased(batch, settings, options.value, solver),)
    return (batch.nan_masked(getattr(solver(batch, "xy", None, None), options.value)),)
