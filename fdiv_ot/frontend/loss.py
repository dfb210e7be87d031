"""From clouds to a loss: the value, its debiasing and the reduction."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from ..core.devices import lacks_float64, on_device, via_cpu
from .batch import Batch
from .chunks import Memory, Pieces, Solver, cuts, remembering
from .clouds import Clouds, Marginals, against_itself, read_clouds
from .empty import reduced_without_empty, with_points
from .mistakes import heeding
from .settings import LossSettings, Settings, agree_on_options


def eager_loss(inputs: Sequence[Any], given: Mapping[str, Any], memory: Memory | None = None) -> Tensor:
    """Of x, y and the `Marginals`, with the options in `given`."""
    if callable(given["cost"]) and lacks_float64(inputs[0]):
        given = {**given, "cost": on_device(given["cost"], inputs[0].device)}

    @via_cpu
    def run(*inputs: Any) -> Tensor:
        settings, options = agree_on_options(given, inputs[0])
        if options.debias and callable(settings.cost):
            settings = replace(settings, cost=heeding(settings.cost))
        ignoring = options.empty == "ignore"
        x, y, *marginals = with_points(inputs) if ignoring else inputs
        values = _loss_of(read_clouds(x, y, Marginals(*marginals), settings, ignoring), options, memory)
        if ignoring:
            return reduced_without_empty(values, (x, y, *marginals), options.reduction, settings.ranks)
        return options.reduced(values)

    return run(*inputs)


def _loss_of(clouds: Clouds, options: LossSettings, memory: Memory | None) -> Tensor:
    """Each item's."""
    settings = clouds.settings
    if options.value == "objective":  # its gradient needs no linear solve in either mode
        settings = replace(settings, gradient="envelope")
    if len(cuts(clouds)) == 1:
        batch = clouds.batch()
        (values,) = _values(settings, options, batch, remembering(settings, memory))
        return batch.unflattened(values).to(batch.dtype)
    (values,) = Pieces(clouds, settings, partial(_values, settings, options), memory).values()
    return clouds.frame.result(values)


def _values(settings: Settings, options: LossSettings, batch: Batch, solver: Solver) -> tuple[Tensor]:
    solved = solver(batch, "xy", None)
    values = getattr(solved, options.value)
    if options.debias:
        for term, side in (("xx", batch.x), ("yy", batch.y_share)):
            alone = against_itself(batch, side, settings)
            own = solver(alone, term, solved.optimum.iterate.epsilon)
            values = values - getattr(own, options.value) / 2
            batch = replace(batch, nan_mask=alone.nan_mask)
    return (batch.nan_masked(values),)
