"""From clouds to a loss: the value, its debiasing and the reduction."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from .batch import Batch
from .inputs import Clouds, against_itself
from .pieces import Memory, Pieces, Solver, cuts, remembering
from .settings import LossSettings, Settings


def loss_of(clouds: Clouds, options: LossSettings, memory: Memory | None = None) -> Tensor:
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
