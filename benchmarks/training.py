"""Measure what the training options cost or save: warm starts, implicit gradients and debiasing."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from statistics import mean, median
from typing import Any

import torch
from torch import Tensor

import fdiv_ot

from . import report
from .check import plan_error
from .problems import IMAGE_STEMS, Clouds, Options, Problem, planar_pair
from .race import label
from .timing import median_of, timed

POINTS = 2000
CASES = (("chi2", 1e-6), ("kl", 1e-4), ("kl", 2.5e-3))
STEPS = 12
STEP_SIZE = 0.02  # The share of the way to its target that a point moves in one fitting step.
PASSES = 3
BACKWARD_RUNS = 5


def warm_start(options: Options) -> str:
    pairs = list(IMAGE_STEMS)
    reseeded = [replace(options, seed=options.seed + step) for step in range(STEPS)]
    resampled = [planar_pair(each, POINTS) for each in reseeded]
    unrelated = [planar_pair(replace(each, pair=pairs[i % len(pairs)]), POINTS) for i, each in enumerate(reseeded)]
    rows = []
    for problem in _problems(options):
        for name, batches in (
            ("fitting loop", _fitting_path(problem)),
            ("new samples", resampled),
            ("another pair each step", unrelated),
        ):
            error = _warm_error(problem, batches)
            cold, warm = (_step_seconds(problem, batches, warm=warm) for warm in (False, True))
            times = [report.duration(cold), report.duration(warm)]
            rows.append([label(problem), name, *times, report.error(error), report.factor(warm / cold)])
    caption = (
        f"{POINTS:,} points, {options.pair} ({options.source}); mean of {STEPS - 1} steps after a first. "
        f"A fitting step moves each point {STEP_SIZE:.0%} of the way to its target."
    )
    return report.table(caption, ["Problem", "Batches", "Cold", "Warm", "Warm error", "Warm / cold"], rows)


def gradients(options: Options) -> str:
    rows = []
    for problem in _problems(options):
        forward, backward = _implicit_seconds(problem)
        plain, debiased = _loss_seconds(problem), _loss_seconds(problem, debias=True)
        for name, seconds, base in (
            ("implicit backward / forward solve", backward, forward),
            ("debiased / plain, loss and gradient", debiased, plain),
        ):
            times = f"{report.duration(seconds)} / {report.duration(base)}"
            rows.append([label(problem), name, times, report.factor(seconds / base)])
    caption = f"{POINTS:,} points, {options.pair} ({options.source})."
    return report.table(caption, ["Problem", "Comparison", "Times", "Ratio"], rows)


def _problems(options: Options) -> list[Problem]:
    x, y = planar_pair(options, POINTS)
    return [Problem(x, y, divergence, epsilon) for divergence, epsilon in CASES]


def _fitting_path(problem: Problem) -> list[Clouds]:
    """Record the clouds of a gradient descent, so that warm and cold solves meet the same ones."""
    loss = fdiv_ot.FDivSinkhornLoss(problem.divergence, problem.epsilon)
    path = [(problem.x, problem.y)]
    for _ in range(STEPS - 1):
        x, y = path[-1]
        path.append((x - STEP_SIZE * len(x) * _step(loss, x, y), y))
    return path


def _step_seconds(problem: Problem, batches: Sequence[Clouds], *, warm: bool) -> float:
    """Return the mean time of the steps after the first, in the quickest of a few passes."""

    def one_pass() -> float:
        loss = fdiv_ot.FDivSinkhornLoss(problem.divergence, problem.epsilon, warm_start=warm)
        return mean([timed(partial(_step, loss, x, y))[0] for x, y in batches][1:])

    return min(one_pass() for _ in range(PASSES))


def _warm_error(problem: Problem, batches: Sequence[Clouds]) -> float:
    loss = fdiv_ot.FDivSinkhornLoss(problem.divergence, problem.epsilon, warm_start=True)
    return max(plan_error(loss.solve(x, y).plan) for x, y in batches)


def _implicit_seconds(problem: Problem) -> tuple[float, float]:
    """Return the best times of a forward solve and of its backward, each backward on a new graph."""
    x = problem.x.detach().requires_grad_()
    loss = fdiv_ot.FDivSinkhornLoss(problem.divergence, problem.epsilon, gradient="implicit")
    forward, backward = [], []
    for _ in range(BACKWARD_RUNS):
        seconds, value = timed(lambda: loss(x, problem.y))
        forward.append(seconds)
        backward.append(timed(value.backward)[0])
    return median(forward), median(backward)


def _loss_seconds(problem: Problem, **settings: Any) -> float:
    loss = fdiv_ot.FDivSinkhornLoss(problem.divergence, problem.epsilon, **settings)
    _step(loss, problem.x, problem.y)
    return median_of(partial(_step, loss, problem.x, problem.y))[0]


def _step(loss: fdiv_ot.FDivSinkhornLoss, x: Tensor, y: Tensor) -> Tensor:
    """Compute the loss, and return its gradient in x."""
    x = x.detach().requires_grad_()
    return torch.autograd.grad(loss(x, y), x)[0]
