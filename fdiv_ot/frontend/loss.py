"""Compute the loss between two clouds: solve, debias and reduce."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from ..core.devices import lacks_float64, on_device, via_cpu
from .batch import Batch
from .chunks import ChunkedSolve, Solver, WarmStartCache, caching_solver, chunks_of
from .clouds import Clouds, Marginals, read_clouds
from .debias import debiased
from .empty import padded_if_empty, reduced_without_empty
from .mistakes import refusing_fixed_matrix
from .settings import LossSettings, Settings, agree_on_options


def eager_loss(inputs: Sequence[Any], given: Mapping[str, Any], cache: WarmStartCache | None = None) -> Tensor:
    """Compute the loss without the operator. `inputs` are x, y, a, b, x_mask and y_mask, and `given` the options."""
    if callable(given["cost"]) and lacks_float64(inputs[0]):
        given = {**given, "cost": on_device(given["cost"], inputs[0].device)}

    @via_cpu
    def run(*inputs: Any) -> Tensor:
        settings, options = agree_on_options(given, inputs[0])
        if options.debias and callable(settings.cost):
            settings = replace(settings, cost=refusing_fixed_matrix(settings.cost))
        ignoring = options.empty == "ignore"
        x, y, *marginals = padded_if_empty(inputs) if ignoring else inputs
        values = _loss_of(read_clouds(x, y, Marginals(*marginals), settings, ignoring), options, cache)
        if ignoring:
            return reduced_without_empty(values, (x, y, *marginals), options.reduction, settings.ranks)
        return options.reduced(values)

    return run(*inputs)


def _loss_of(clouds: Clouds, options: LossSettings, cache: WarmStartCache | None) -> Tensor:
    """Return each item's loss before the reduction, (...). A large batch is solved in chunks."""
    settings = clouds.settings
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
