"""Seeded problems of the sizes and kinds at which solvers fall off cliffs, and the checks of their answers."""

import random
from functools import cache

import torch

from benchmarks.kinds import Kinds
from fdiv_ot import solve

CLOUDS = (
    *("uniform", "gaussian", "log-normal", "student", "cauchy", "clusters", "clusters in a haze"),
    *("outliers", "lattice", "copies", "curve", "surface", "colours"),
)
WEIGHTS = ("uniform",) * 4 + ("random", "skewed", "zeros", "a few heavy", "falling")
COSTS = ("half_sqeuclidean",) * 5 + ("sqeuclidean", "cosine", "euclidean", "cityblock")
# A pass costs about as much as this many Hessian products.
PRODUCTS_PER_PASS = 20
# No case may take more than this many times the work of two smooth clouds of its size.
MOST_WORK = 40
# With at most RARE_POINTS points, these seeds draw rare problems: a far column has all the cost; tails on a line
# outgrow float64; a soft row is far too full; soft rows cannot prove the accuracy; a soft column lies far away.
RARE_POINTS = 30_000
RARE_SEEDS = 105, 385, 457, 565, 951


def cloud(kind, n, d):
    if kind in ("surface", "colours"):
        return getattr(Kinds(), "surfaces" if kind == "surface" else kind)(n)[int(torch.randint(2, ()))][:, :d]
    if kind in ("student", "cauchy"):
        return torch.distributions.StudentT(3.0 if kind == "student" else 1.0).sample((n, d))
    points = torch.randn(n, d) if kind in ("gaussian", "log-normal") else torch.rand(n, d)
    if kind == "log-normal":
        return points.exp()
    if kind.startswith("clusters"):
        tight = torch.rand(8, d)[(8 * torch.rand(n) ** 2).long()] + 10 ** (-1 - 2 * torch.rand(())) * torch.randn(n, d)
        return tight.where(torch.rand(n, 1) < 0.9, points) if "haze" in kind else tight
    if kind == "outliers":
        points[:10] = 10 ** (1 + torch.rand(())) * torch.randn(10, d)
    if kind == "curve":
        return (points[:, :1] * 5 * torch.rand(d) + torch.rand(d)).sin()
    if kind == "lattice":
        return (points * (n / 2) ** (1 / d)).floor() / (n / 2) ** (1 / d)
    return points[(n * torch.rand(n) ** 6).long()] if kind == "copies" else points


def weights(kind, points):
    uniform, distances = torch.rand(len(points), dtype=torch.float64), (points - points[-1]).norm(dim=1).double()
    return {
        "uniform": None,
        "random": uniform,
        "skewed": 10 ** (-4 * uniform),
        "zeros": uniform * (torch.rand(len(points)) < 0.6),
        "a few heavy": 1 + 0.1 * len(points) * (torch.arange(len(points)) >= len(points) - 3).double(),
        "falling": (-20 * (distances / distances.quantile(0.7)).square()).exp(),
    }[kind]


def draw(seed, most_points):
    """A label, and the arguments of `solve`."""
    choose = random.Random(seed)
    torch.manual_seed(seed)
    d, n = choose.choice((1, 2, 2, 2, 3, 3, 3)), round(2000 * (most_points / 2000) ** choose.random() ** 3)
    kinds = [choose.choice(CLOUDS)] * 2 if choose.random() < 0.4 else choose.choices(CLOUDS, k=2)
    sizes = choose.choice([(n, n)] * 4 + [(n, round(0.7 * n)), (n // 30, n), (n, n // 30)])
    x, y = (cloud(kind, size, d) for kind, size in zip(kinds, sizes, strict=True))
    loads = choose.choices(WEIGHTS, k=2)
    options = {"cost": choose.choice(COSTS if d > 1 else COSTS[:6])}
    if choose.random() < 0.15:
        rho = 10 ** choose.uniform(-2.5, 0)
        options["unbalanced"] = choose.choice((rho, rho, (rho, float("inf")), (float("inf"), rho)))
    a, b = (weights(kind, points) for kind, points in zip(loads, (x, y), strict=True))
    a, b = (side if side is None else side / side.sum() for side in (a, b))
    return f"seed {seed}: {kinds}, {sizes}, d = {d}, {loads}, {options}", {"x": x, "y": y, "a": a, "b": b} | options


def work_of(solution):
    return int(solution.stats["passes"]) + int(solution.stats["cg_iterations"]) / PRODUCTS_PER_PASS


@cache
def smooth_work(n):
    generator = torch.Generator().manual_seed(0)
    x, y = torch.rand(2, n, 2, generator=generator)
    return work_of(solve(x, y.square()))


def check(arguments):
    """What is wrong with the default solve, if anything; its work over the smooth case's; its cost's relative error."""
    solution = solve(**arguments)
    work = work_of(solution) / smooth_work(round(max(len(arguments["x"]), len(arguments["y"])), -3))
    if not solution.converged:
        return "not converged", work, 0.0
    tight = solve(**arguments, epsilon=solution.epsilon.item(), tol=1e-5, init=solution)
    error = abs(solution.cost / tight.cost - 1).item()
    if not tight.converged:
        return "no tight solution", work, 0.0
    if not error <= 0.01:
        return "wrong value", work, error
    return "too much work" if work > MOST_WORK else "", work, error
