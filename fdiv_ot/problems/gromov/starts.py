"""Search for a good start between two clouds, by successive halving over coarse copies of them.

Each start aligns the principal axes in one of their orders and orientations. All take a few steps on the coarsest
level, and ever fewer of the best go on to the finer ones. Coarse points are means, so they are far less noisy than a
sample of the same size, and can tell a shape from its near mirror image.
"""

import math
from dataclasses import replace
from itertools import permutations, product

import torch
from torch import Tensor

from ...backends import Backend
from ...core.indexing import taken
from ...frontend.settings import Settings
from ...geometry.coarsening import coarsened_cloud
from .clouds import BetweenClouds, Cloud
from .loop import descend
from .tuning import COARSEST_POINTS, HOPELESS_RATIO, PERMUTED_AXES, ROUNDS, SAME_OPTIMUM


def best_start(problem: BetweenClouds, settings: Settings) -> Tensor:
    """Return a cross-covariance (B, d of x, d of y) near the best optimum that was found."""
    (of_x, x_axes), (of_y, y_axes) = _levels(problem.x), _levels(problem.y)
    summaries, count = _alignments(x_axes, y_axes), max(len(of_x), len(of_y))
    epsilon = settings.epsilon_of(problem.shape, summaries.device)
    for depth, level in enumerate([count - 1, *reversed(range(count))]):
        items, starts = summaries.shape[:2]
        if starts == 1 and (level == 0 or depth > 1):
            break
        coarse = replace(problem, x=of_x[min(level, len(of_x) - 1)], y=of_y[min(level, len(of_y) - 1)])
        each = None if epsilon is None else epsilon[:, 0].repeat_interleave(starts)
        steps, tol, accuracy, survivors = ROUNDS[min(depth, len(ROUNDS) - 1)]
        loose = replace(settings, tol=max(settings.tol, tol), epsilon=each, accuracy=max(settings.accuracy, accuracy))
        outcome = descend(coarse.repeated(starts), summaries.flatten(0, 1), loose, steps)
        survivors = 1 if depth and not level else survivors
        summaries = _best(outcome.summary.view_as(summaries), outcome.objective.view(items, starts), survivors)
    return summaries[:, 0]


def _levels(cloud: Cloud) -> tuple[list[Cloud], Tensor]:
    """Return a cloud and its coarser copies, and its principal axes (B, d, d), each as long as its standard deviation.

    The axes come in descending order, and point to the side of the longer tail.
    """
    points, features, weights = cloud
    variances, axes = (each.flip(-1) for each in torch.linalg.eigh(points.mT @ (weights[..., None] * points)))
    axes = axes * (weights[:, None] @ (points @ axes) ** 3).sign().add(0.5).sign()
    d, leading, levels = points.shape[2], axes[..., :PERMUTED_AXES], [cloud]

    def order(joined: Tensor, weights: Tensor) -> Tensor | None:
        return Backend.order(joined[..., :d] @ leading, weights)

    joined = torch.cat([points, features], 2)
    if points.shape[1] > COARSEST_POINTS:
        places = order(joined, weights)
        joined, weights = taken(joined, places), taken(weights, places)
    while joined.shape[1] > COARSEST_POINTS:
        joined, weights = coarsened_cloud(joined, weights, order)
        levels.append(Cloud(joined[..., :d], joined[..., d:], weights))
    return levels, axes * variances.clamp_min(0).sqrt()[:, None]


def _alignments(x_axes: Tensor, y_axes: Tensor) -> Tensor:
    """Return the cross-covariances (B, K, d of x, d of y) of the starts. One is 0, which favours no direction."""
    size = max(x_axes.shape[1], y_axes.shape[1])
    count, turns = min(size, PERMUTED_AXES), []
    for order, signs in product(permutations(range(count)), product((1, -1), repeat=count)):
        turn = torch.eye(size, dtype=torch.float64, device="cpu")
        turn[:count] = turn[list(order)] * turn.new_tensor(signs)[:, None]
        turns.append(turn[: x_axes.shape[1], : y_axes.shape[1]])
    distinct = torch.stack([*turns, 0 * turns[0]]).unique(dim=0).to(x_axes.device)
    return x_axes[:, None] @ distinct @ y_axes.mT[:, None]


def _best(summaries: Tensor, objectives: Tensor, count: int) -> Tensor:
    """Keep at most `count` of each item's starts (B, K, ...), the best first, and one of those that have met."""
    objectives, order = objectives.sort(dim=1, stable=True)
    summaries = taken(summaries, order)
    flat = summaries.flatten(2)
    is_repeat = (torch.cdist(flat, flat) <= SAME_OPTIMUM * flat.norm(dim=2)[:, None]).tril(-1).any(2)
    is_out = is_repeat | (objectives > HOPELESS_RATIO * objectives[:, :1].abs())
    count = max(1, min(count, int((~is_out).sum(1).max())))
    return taken(summaries, objectives.masked_fill(is_out, math.inf).argsort(dim=1, stable=True)[:, :count])
