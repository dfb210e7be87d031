"""What both outer loops share: the transport from a barycenter to its measures, and how a loop has ended."""

from typing import NamedTuple

from torch import Tensor

from ...core.errors import describe_item, more_steps, warn
from ...frontend.clouds import Marginals, read_clouds
from ...frontend.prepared import PreparedProblem
from ...frontend.settings import Settings
from ...frontend.transport import ConvergenceFailure, Transport
from ...solver.warm import WarmStart
from .reading import Measures
from .tuning import ZERO_OBJECTIVE


class Outcome(NamedTuple):
    result: Tensor
    is_settled: bool  # whether a further step would have gained less than `tol` of the objective
    failure: ConvergenceFailure | None = None  # of the transport that the result rests on


def transported(
    x: Tensor, a: Tensor | None, measures: Measures, settings: Settings, start: WarmStart | None = None
) -> Transport:
    """Solve from the points x (n, d) with the weights a to each of the measures."""
    batch = read_clouds(x, measures.points, Marginals(a, measures.masses), settings).batch()
    return PreparedProblem(batch, settings).solve_silently(start)


def negligible_objective(measures: Measures) -> float:
    return ZERO_OBJECTIVE * float(measures.points.var(1, correction=0).sum(1).max())


def warn_of(outcomes: list[Outcome], shape: tuple[int, ...], steps: int) -> None:
    """Issue one warning for the first problem of a batch that has stopped short, if one has."""
    for item, outcome in enumerate(outcomes):
        where = describe_item(outcome.result.new_tensor(range(len(outcomes))) == item, shape)
        if outcome.failure:
            return warn(f"The transport to a measure did not converge{where}: {outcome.failure.reason}")
        if not outcome.is_settled:
            return warn(
                f"The barycenter's objective is still falling{where} after {steps} steps. Pass {more_steps(steps)}."
            )
    return None
