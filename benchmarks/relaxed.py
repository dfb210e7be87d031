"""Time partial transport, sparse costs and Gromov-Wasserstein against POT, and against a plain solve at scale."""

from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import torch
from torch import Tensor

import fdiv_ot

from . import report
from .kinds import Kinds
from .problems import Options
from .timing import timed

MASS = 0.6
CANDIDATES = 25
NEIGHBOURS = 12  # These span the graph on which geodesic distances are measured.
ENTROPIC_EPSILON = 2e-3  # It suits distances up to 1. POT's iterations underflow not far below it.
LARGE = 100_000

Row = list[str]


def table(options: Options) -> str:
    torch.manual_seed(options.seed)
    source = Kinds(options.scans)
    rows = [row for group in (_partial, _sparse, _gromov) for row in group(source)]
    clouds = "two scans" if options.scans else "a generated knot and torus"
    caption = (
        f"The clouds are drawn from {clouds}. Our time is the median of three calls after a first one, except at "
        f"{LARGE:,} points, where it is one call, as the baseline's is. Value is our cost or energy over theirs."
    )
    return report.table(caption, ["Work", "fdiv_ot", "Baseline", "Its time", "Our share", "Value"], rows)


def _row(title: str, ours: Callable[[], Any], name: str, baseline: Callable[[], Any], is_large: bool = False) -> Row:
    runs = [timed(ours)] if is_large else [timed(ours) for _ in range(4)][1:]
    (seconds, solution), (theirs, value) = (median(run[0] for run in runs), runs[0][1]), timed(baseline)
    compared = "" if is_large else f"{float(solution.cost) / float(value):.3f}"
    compared += "" if solution.converged else " (not converged)"
    return [title, report.duration(seconds), name, report.duration(theirs), f"{seconds / theirs:.3f}", compared]


def _pair(source: Kinds, n: int, second: int = 1) -> tuple[Tensor, Tensor]:
    return source.surface(0, n).double(), source.surface(second, n).double()


def _partial(source: Kinds) -> Iterator[Row]:
    import ot

    x, y = _pair(source, 2000)
    a, costs = np.full(2000, 1 / 2000), (torch.cdist(x, y).square() / 2).numpy()
    exact = partial(ot.partial.partial_wasserstein2, a, a, costs, m=MASS, numItermax=10**8)
    yield _row(f"`mass={MASS}`, 2,000 points", partial(fdiv_ot.solve, x, y, mass=MASS), "POT's exact solver", exact)
    plain = partial(fdiv_ot.solve, *_pair(source, LARGE))
    yield _row(f"`mass={MASS}`, {LARGE:,} points", partial(plain, mass=MASS), "Our balanced solve", plain, True)


def _sparse(source: Kinds) -> Iterator[Row]:
    """Each point's candidates are its nearest in a noisy copy of its cloud, and its own copy."""
    import ot
    from scipy.sparse import coo_array
    from scipy.spatial import KDTree

    x = source.surface(0, 20_000).double()
    y, own = (x + 0.02 * x.std() * torch.randn_like(x)).numpy(), np.arange(len(x))
    columns = KDTree(y).query(x.numpy(), CANDIDATES)[1]
    columns[:, -1] = np.where((columns == own[:, None]).any(1), columns[:, -1], own)
    costs = np.square(x.numpy()[:, None] - y[columns]).sum(2).ravel()
    matrix, a = coo_array((costs, (own.repeat(CANDIDATES), columns.ravel()))), np.full(len(x), 1 / len(x))
    title, exact = f"20,000 rows of {CANDIDATES} candidates", partial(ot.emd2, a, a, matrix, numItermax=10**9)
    yield _row(title, partial(fdiv_ot.solve_cost, matrix), "POT's sparse `emd2`", exact)


def _gromov(source: Kinds) -> Iterator[Row]:
    import ot

    a = np.full(1000, 1 / 1000)
    for title, second in ("two samples of a surface", 0), ("two surfaces", 1):
        x, y = _pair(source, 1000, second)
        squares = [torch.cdist(side, side).square().numpy() for side in (x, y)]
        ours, theirs = (
            partial(fdiv_ot.solve_gromov, x, _posed(y)),
            partial(ot.gromov.gromov_wasserstein2, *squares, a, a),
        )
        yield _row(f"`solve_gromov`, {title}, 1,000 points", ours, "POT's `gromov_wasserstein2`", theirs)
    x, y = _pair(source, LARGE)
    ours, plain = partial(fdiv_ot.solve_gromov, x, _posed(y)), partial(fdiv_ot.solve, x, y)
    yield _row(f"`solve_gromov`, two surfaces, {LARGE:,} points", ours, "Our plain solve", plain, True)
    matrices: list[Any] = [_geodesics(side) for side in _pair(source, 1000, 0)]
    entropic = partial(ot.gromov.entropic_gromov_wasserstein2, *matrices, a, a, epsilon=ENTROPIC_EPSILON, tol=1e-6)
    ours, name = partial(fdiv_ot.solve_gromov_cost, *matrices), f"POT's entropic solver, ε = {ENTROPIC_EPSILON}"
    yield _row("`solve_gromov_cost`, geodesic distances of 1,000 points", ours, name, entropic)


def _posed(points: Tensor) -> Tensor:
    return points @ torch.linalg.qr(torch.randn(3, 3, dtype=points.dtype)).Q


def _geodesics(points: Tensor) -> np.ndarray:
    from scipy.sparse.csgraph import shortest_path
    from sklearn.neighbors import kneighbors_graph

    distances = shortest_path(kneighbors_graph(points.numpy(), NEIGHBOURS, mode="distance"), directed=False)
    return distances / distances.max()
