"""Random clouds, weights and structured matrices, drawn from torch's and Python's global generators."""

import math
import random

import torch

CLOUDS = "uniform", "gaussian", "clustered", "heavy-tailed", "cauchy", "low-rank", "tied", "outliers", "sphere"
WEIGHTS = "uniform", "uniform", "uniform", "random", "skewed", "zeros", "one light"
MATRICES = "random", "negative", "top-k", "labels", "clamped", "integers", "big-M", "bottleneck", "light point"


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def uniform(*shape):
    return torch.rand(shape, dtype=torch.float64)


def log_uniform(low, high):
    return low * (high / low) ** random.random()


def cloud(kind, n, d):
    if kind == "outliers":
        return uniform(n, d) * torch.where(torch.arange(n) < random.randint(1, 3), log_uniform(5, 1000), 1)[:, None]
    return {
        "uniform": lambda: uniform(n, d),
        "gaussian": lambda: normal(n, d) * uniform(d) + normal(d),
        "clustered": lambda: 3 * normal(5, d)[(5 * uniform(n) ** 2).long()] + 0.1 * normal(n, d),
        "heavy-tailed": lambda: normal(n, d) / normal(n, 2).norm(dim=1, keepdim=True),
        "cauchy": lambda: normal(n, d) / normal(n, 1),
        "low-rank": lambda: normal(n, 1) @ normal(1, d),
        "tied": lambda: (4 * uniform(n, d)).floor() + 1,
        "sphere": lambda: torch.nn.functional.normalize(normal(n, d), dim=1),
    }[kind]()


def weights(kind, n):
    """Return weights of unit mass, or None for uniform ones."""
    if kind == "uniform":
        return None
    values = 10 ** (-6 * uniform(n)) if kind == "skewed" else uniform(n)
    if kind == "zeros":
        values[1:] *= uniform(n - 1) < 0.6
    if kind == "one light":  # the first point, which is an outlier in a cloud that has any
        values[0] = log_uniform(1e-9, 1e-2)
    return values / values.sum()


def matrix(kind, a, b, n, m, big):
    """Return a cost matrix and its weights. `big` is the cost of the pairs that the kind bars, and may be inf."""
    costs = uniform(n, m)
    if kind == "negative":
        return -normal(n, 8) @ normal(8, m), a, b
    if kind == "labels":
        classes = random.randint(2, 10)
        return (torch.randint(classes, (n, 1)) != torch.randint(classes, (m,))).double(), a, b
    if kind == "clamped":
        return torch.cdist(uniform(n, 2), uniform(m, 2)).clamp_max(log_uniform(0.01, 0.5)), a, b
    if kind == "integers":
        return (random.randint(2, 20) * costs).floor(), a, b
    if kind == "top-k":
        costs = 1 - cloud("sphere", n, 16) @ cloud("sphere", m, 16).T
        return costs.where(costs <= costs.kthvalue(min(m, random.randint(4, 30)), 1, True).values, big), a, b
    if kind == "big-M":
        return costs.masked_fill(uniform(n, m) < random.choice((0.1, 0.5, 0.9)), big), a, b
    if kind == "bottleneck":  # some rows have only some columns, which may be one too few
        count = random.randint(1, max(1, min(n, m) // 4))
        costs[: count + random.randint(0, 1), count:] = big
        return 1 + costs, a, b
    if kind == "light point":  # its only partner is a column that is lighter still
        a, b = (uniform(count) + 0.5 for count in (n, m))
        a[0] = log_uniform(1e-6, 1e-1)
        b[0], costs[0, 1:] = a[0] * b[1:].sum() / a[1:].sum() * random.uniform(0.1, 0.9), big
        return costs, a / a.sum(), b / b.sum()
    return costs, a, b


def big_cost(allow_inf):
    return math.inf if allow_inf and random.random() < 0.4 else random.choice((50, 200, 1e3, 1e6, 1e9, 1e20))
