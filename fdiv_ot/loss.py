"""From a batch to a loss: the value, its debiasing and the reduction."""

from dataclasses import replace

from torch import Tensor

from .batch import Batch
from .inputs import against_itself
from .settings import LossSettings, Settings
from .solver.warm import Start
from .transport import Transport, transport

Memory = dict[str, Start]  # the last solution of each term, "xy", "xx" and "yy"


def remembered(
    batch: Batch, settings: Settings, memory: Memory | None, term: str = "xy", epsilon: Tensor | None = None
) -> Transport:
    """Solve from the term's last solution, if there is a memory, and update it."""
    start = None if memory is None else memory.get(term)
    solved = transport(batch, settings, start if start and start.suits(batch.cost) else None, epsilon)
    if memory is not None:
        memory[term] = solved.start
    return solved


def loss_of(batch: Batch, settings: Settings, options: LossSettings, memory: Memory | None = None) -> Tensor:
    if options.value == "objective":  # its gradient needs no linear solve in either mode
        settings = replace(settings, gradient="envelope")
    solved = remembered(batch, settings, memory)
    values = getattr(solved, options.value)
    if options.debias:
        for term, side in (("xx", batch.x), ("yy", batch.y_share)):
            alone = against_itself(batch, side, settings)
            own = remembered(alone, settings, memory, term, solved.optimum.iterate.epsilon)
            values, batch = values - getattr(own, options.value) / 2, replace(batch, poison=alone.poison)
    return options.reduced(batch.result(values))
