"""Seeded problems of many kinds, for the property tests."""

import random
from dataclasses import dataclass

import torch

from tests.support import DIVERGENCES

SHAPES = ("uniform", "gaussian", "clustered", "heavy-tailed", "low-rank", "tied")
WEIGHTS = ("uniform", "uniform", "random", "skewed", "zeros")


@dataclass(frozen=True)
class Case:
    label: str
    x: torch.Tensor
    y: torch.Tensor
    a: torch.Tensor
    b: torch.Tensor
    divergence: str


def draw(seed, most_points, dimensions):
    choose, generator = random.Random(seed), torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    def uniform(*shape):
        return torch.rand(shape, generator=generator, dtype=torch.float64)

    def cloud(kind, n):
        return {
            "uniform": lambda: uniform(n, d),
            "gaussian": lambda: normal(n, d) * uniform(d) + normal(d),
            "clustered": lambda: 3 * normal(5, d)[(5 * uniform(n) ** 2).long()] + 0.1 * normal(n, d),
            "heavy-tailed": lambda: normal(n, d) / normal(n, 2).norm(dim=1, keepdim=True),
            "low-rank": lambda: normal(n, 1) @ normal(1, d),
            "tied": lambda: (4 * uniform(n, d)).floor(),
        }[kind]()

    def weights(kind, n):
        values = {"uniform": 1 + 0 * uniform(n), "skewed": 10 ** (-6 * uniform(n))}.get(kind, uniform(n))
        if kind == "zeros":
            values[1:] *= uniform(n - 1) < 0.6
        return values / values.sum()

    d, scale, divergence = choose.choice(dimensions), 10 ** choose.uniform(-3, 3), DIVERGENCES[seed % 8]
    sides = [
        (choose.choice(SHAPES), choose.choice(WEIGHTS), round(most_points ** choose.random() ** 0.6)) for _ in "xy"
    ]
    x, y = (scale * cloud(shape, n) for shape, _, n in sides)
    a, b = (weights(kind, n) for _, kind, n in sides)
    return Case(f"seed {seed}: {divergence}, d = {d}, {sides}", x, y, a, b, divergence)
