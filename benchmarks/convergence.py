"""Check convergence over the paper's whole range: every divergence on every pair, from ε = 1e-1 to 1e-8."""

import math
import sys
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from . import ours, report
from .check import TOLERANCE, plan_error
from .problems import DIVERGENCES, IMAGE_STEMS, Options, Problem, planar_pair
from .timing import timed

EXPONENTS = range(1, 9)


def whole_range(options: Options) -> str:
    clouds = {pair: planar_pair(replace(options, pair=pair), options.points) for pair in IMAGE_STEMS}
    a, b = _weights(options)
    rows, errors = [], []
    for divergence in DIVERGENCES:
        ours.loss_and_gradient(Problem(*clouds[options.pair], divergence, None), a=a, b=b)
        row = [divergence]
        for exponent in EXPONENTS:
            runs = {
                pair: _run(pair, Problem(x, y, divergence, 10.0**-exponent), a, b) for pair, (x, y) in clouds.items()
            }
            failures = [f"**{pair} {error:.1e}**" for pair, (_, error) in runs.items() if error > TOLERANCE]
            row.append(", ".join([report.duration(max(seconds for seconds, _ in runs.values())), *failures]))
            errors += [error for _, error in runs.values()]
        rows.append(row)
    caption = (
        f"{options.points:,} points, {options.weights} weights, four pairs ({options.source}): "
        f"{sum(error <= TOLERANCE for error in errors)} of {len(errors)} cases pass; the largest error is "
        f"{max(errors):.1e}. A cell holds the slowest pair's time, from one run, and any pair that fails."
    )
    return report.table(caption, ["Divergence", *(f"ε = 1e-{exponent}" for exponent in EXPONENTS)], rows)


def _weights(options: Options) -> tuple[Tensor | None, Tensor | None]:
    if options.weights == "uniform":
        return None, None
    generator = torch.Generator().manual_seed(options.seed)
    a, b = torch.rand(2, options.points, generator=generator).to(options.device)
    return a, b


def _run(pair: str, problem: Problem, a: Tensor | None, b: Tensor | None) -> tuple[float, float]:
    """Solve one case, and return its seconds and its marginal error."""
    seconds, solution = timed(partial(ours.loss_and_gradient, problem, a=a, b=b))
    error = plan_error(solution.plan, a, b)
    case = f"{problem.divergence}, ε = {problem.epsilon:.0e}, {pair}"
    print(f"{case}: {report.duration(seconds)}, error {report.error(error)}", file=sys.stderr)
    return seconds, math.inf if math.isnan(error) else error
