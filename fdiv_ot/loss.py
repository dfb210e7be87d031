"""From clouds to a loss: the value, its debiasing and the reduction."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from .batch import Batch
from .devices import lacks_float64, on_device, via_cpu
from .inputs import Clouds, Marginals, against_itself, read_clouds
from .pieces import Memory, Pieces, Solver, cuts, remembering
from .settings import LossSettings, Settings, agree_on_options


def eager_loss(inputs: Sequence[Any], given: Mapping[str, Any], memory: Memory | None = None) -> Tensor:
    """Of x, y and the `Marginals`, with the options in `given`."""
    if callable(given["cost"]) and lacks_float64(inputs[0]):
        given = {**given, "cost": on_device(given["cost"], inputs[0].device)}

    @via_cpu
    def run(x: Tensor, y: Tensor, *marginals: Tensor | None) -> Tensor:
        settings, options = agree_on_options(given, x)
        return _loss_of(read_clouds(x, y, Marginals(*marginals), settings), options, memory)

    return run(*inputs)


def _loss_of(clouds: Clouds, options: LossSettings, memory: Memory | None) -> Tensor:
    settings = clouds.settings
    if options.value == "objective":  # its gradient needs no linear solve in either mode
        settings = replace(settings, gradient="envelope")
    if len(cuts(clouds)) == 1:
        batch = clouds.batch()
        (values,) = _values(settings, options, batch, remembering(settings, memory))
        return options.reduced(batch.unflattened(values).to(batch.dtype))
    (values,) = Pieces(clouds, settings, partial(_values, settings, options), memory).values()
    return options.reduced(clouds.frame.result(values))


def _values(settings: Settings, options: LossSettings, batch: Batch, solver: Solver) -> tuple[Tensor]:
    solved = solver(batch, "xy", None)
    values = getattr(solved, options.value)
    if options.debias:
        for term, side in (("xx", batch.x), ("yy", batch.y_share)):
            alone = against_itself(batch, side, settings)
            own = solver(alone, term, solved.optimum.iterate.epsilon)
            values, batch = values - getattr(own, options.value) / 2, replace(batch, poison=alone.poison)
    return (batch.poisoned(values),)
