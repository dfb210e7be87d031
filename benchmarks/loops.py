"""Time the calls that training loops make on small or uneven inputs, each against what a user would write instead."""

import math
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import normalize
from torch.nn.utils.rnn import pad_sequence

import fdiv_ot

from . import peers, report, shortcuts
from .check import plan_error
from .kinds import Kinds
from .problems import Options, Problem, digits, features
from .timing import median_of
from .tuning import best_result

# The two sides take so many turns each. A turn repeats its call for about this long, as a training loop would. Single
# calls would time the other side's idle threads too, since those of OpenBLAS spin for a while after their work.
TURNS = 7
TURN_SECONDS = 0.5

Call = Callable[[], object]


class Contest(NamedTuple):
    title: str
    ours: Call
    baseline_name: str
    baseline: Call
    error: Callable[[], float] | None = None  # the marginal error of our answer
    turn_seconds: float = TURN_SECONDS


def table(options: Options) -> str:
    torch.manual_seed(options.seed)
    rows = [_row(contest) for group in GROUPS for contest in group(options)]
    clouds = "two scans" if options.scans else "a generated knot and torus"
    caption = (
        f"Median times over {TURNS} alternating turns, in which a call is repeated for {TURN_SECONDS} s. "
        f"The clouds are drawn from {clouds}. A lower share is better."
    )
    return report.table(caption, ["Work", "fdiv_ot", "Error", "Baseline", "Its time", "Our share"], rows)


def _row(contest: Contest) -> list[str]:
    contest.ours(), contest.baseline()
    calls = contest.ours, contest.baseline
    times = [[median_of(call, contest.turn_seconds, math.inf)[0] for call in calls] for _ in range(TURNS)]
    ours, baseline = map(statistics.median, zip(*times, strict=True))
    error = report.error(contest.error() if contest.error else None)
    share = f"{ours / baseline:.2f}"
    return [contest.title, report.duration(ours), error, contest.baseline_name, report.duration(baseline), share]


def _loss(title: str, x: Tensor, y: Tensor, name: str, baseline: Call, **settings: object) -> Contest:
    """Time a loss and its gradient. The error is that of the plan which `solve` gives under the same options."""
    loss = fdiv_ot.FDivSinkhornLoss(**settings)  # type: ignore[arg-type]
    return Contest(title, partial(_step, loss, x, y), name, baseline, lambda: plan_error(loss.solve(x, y).plan))


def _step(loss: Callable[..., Tensor], x: Tensor, *others: Tensor, **keywords: Tensor) -> Tensor:
    value = loss(x.detach().requires_grad_(), *others, **keywords)
    value.backward()
    return value


def _assignment_loss(x: Tensor, y: Tensor, power: int = 2) -> Tensor:
    costs = (torch.cdist(x.detach(), y) ** power).numpy(force=True)
    columns = np.stack([linear_sum_assignment(each)[1] for each in costs])
    differences = x - y.take_along_dim(torch.from_numpy(columns).to(y.device)[..., None], 1)
    return differences.square().sum(2).mean() / 2 if power == 2 else differences.norm(dim=2).mean()


def clouds(options: Options) -> Iterator[Contest]:
    source = Kinds(options.scans)

    def drawn(which: int, sizes: list[int]) -> list[Tensor]:
        return [source.surface(which, n).to(options.device) for n in sizes]

    for title, items, n in ("One pair", 1, 64), ("256 pairs", 256, 16), ("256 pairs", 256, 64):
        x, y = (torch.stack(drawn(which, [n] * items)) for which in (0, 1))
        yield _loss(f"{title} of {n} points", x, y, "SciPy's assignment", partial(_step, _assignment_loss, x, y))

    x, y = (torch.stack(drawn(which, [1024] * 16)) for which in (0, 1))
    (chamfer,) = shortcuts.tree_chamfer(Problem(x, y, "chi2", None))
    yield _loss("16 pairs of 1,024 points", x, y, "Chamfer by pykdtree", partial(chamfer.run, 0.0))

    sizes, loss = [7000] + [180] * 31, fdiv_ot.FDivSinkhornLoss()
    xs, ys = drawn(0, sizes), drawn(1, sizes)
    mask = pad_sequence([each.new_ones(len(each), dtype=torch.bool) for each in xs], batch_first=True)
    index, padded = mask.nonzero()[:, 0], (pad_sequence(side, batch_first=True) for side in (xs, ys))
    loop = "A loop over our loss", lambda: [_step(loss, *pair) for pair in zip(xs, ys, strict=True)]
    title = "One pair of 7,000 points and 31 of 180"
    yield Contest(f"{title}, padded", partial(_step, loss, *padded, x_mask=mask, y_mask=mask), *loop)
    yield Contest(
        f"{title}, packed", partial(_step, loss, torch.cat(xs), torch.cat(ys), x_batch=index, y_batch=index), *loop
    )


def loose(options: Options) -> Iterator[Contest]:
    """Time loose tolerances against the defaults, and name the largest angle between an item's two gradients."""
    source = Kinds(options.scans)
    losses = fdiv_ot.FDivSinkhornLoss(accuracy=0.5, tol=0.05), fdiv_ot.FDivSinkhornLoss()
    for name, other in ("two surfaces", 1), ("one surface", 0):
        x, y = (torch.stack([source.surface(side, 1024) for _ in range(16)]).to(options.device) for side in (0, other))
        rough, tight = (torch.autograd.grad(loss(x.requires_grad_(), y), x)[0].flatten(1) for loss in losses)
        cosine = torch.cosine_similarity(rough, tight, eps=0).min()
        title = f"`accuracy=0.5, tol=0.05`, 16 × 1,024 points of {name} (gradient's cosine ≥ {cosine:.3f})"
        yield Contest(title, partial(_step, losses[0], x, y), "Our defaults", partial(_step, losses[1], x, y))


def assignments(options: Options) -> Iterator[Contest]:
    import ot

    x, y = torch.randn(2, 128, 3072).to(options.device)
    y, weights = 0.5 * y.tanh(), np.full(128, 1 / 128)
    emd = "POT's `emd`", lambda: ot.emd(weights, weights, (torch.cdist(x, y) ** 2).numpy(force=True))
    matcher = fdiv_ot.FDivMatching()
    yield Contest("Flow matching: `permutation()` for 128 × 3,072", lambda: fdiv_ot.solve(x, y).permutation(), *emd)
    yield Contest("The same by `assign` on inner products", lambda: matcher.assign(x @ y.T, confidence=False), *emd)
    costs, counts = torch.rand(16, 100, 20).to(options.device), torch.randint(1, 21, (16,))
    mask = (torch.arange(20) < counts[:, None]).to(options.device)
    yield Contest(
        "`assign` for 16 items of 100 × up to 20",
        lambda: matcher.assign(-costs, y_mask=mask, confidence=False),
        "A loop over SciPy",
        lambda: [
            [torch.from_numpy(side) for side in linear_sum_assignment(each[:, :count].cpu())]
            for each, count in zip(costs, counts.tolist(), strict=True)
        ],
    )


def images(options: Options) -> Iterator[Contest]:
    from geomloss import SamplesLoss

    x, y = digits(options)[:2048].view(2, 1, 1024, -1)
    for cost, power in ("half_sqeuclidean", 2), ("euclidean", 1):
        baseline = partial(_step, partial(_assignment_loss, power=power), x, y)
        yield _loss(f'1,024 digits a side, `cost="{cost}"`', x, y, "SciPy's assignment", baseline, cost=cost)
    x, y = x[0, :128], y[0, :128]
    yield _loss(
        "128 digits a side, `debias=True`", x, y, "GeomLoss", partial(_step, SamplesLoss(blur=0.3), x, y), debias=True
    )


def blurred(options: Options) -> Iterator[Contest]:
    x, y = (normalize(side, dim=1) for side in features(options, 5000, 384))
    cases = ("5,000 unit vectors of 384", x, y, 0.05), ("1,024 features of 128", *features(options, 1024, 128), 0.01)
    for title, x, y, epsilon in cases:
        best = best_result(peers.pot_sinkhorn(Problem(x, y, "kl", epsilon))[:1])
        name = "POT's `sinkhorn` in float32" + ("" if best.passed else ", which misses the tolerance")
        baseline = partial(best.method.run, best.tolerance)
        yield _loss(f"{title} dimensions, kl, ε = {epsilon}", x, y, name, baseline, divergence="kl", epsilon=epsilon)


def plans(options: Options) -> Iterator[Contest]:
    source = Kinds(options.scans)
    x, y = (source.surface(which, 100_000).to(options.device) for which in (0, 1))
    solutions = [fdiv_ot.solve(x, y)]  # Each turn takes the solution that the turn before has left.
    yield Contest(
        "`Solution.plan` at 100,000 points",
        lambda: solutions.pop().plan,
        "The solve before it",
        lambda: solutions.append(fdiv_ot.solve(x, y)),
        turn_seconds=0.0,
    )


def duals(options: Options) -> Iterator[Contest]:
    source = Kinds(options.scans)
    x, y = (source.surface(which, 20_000).to(options.device) for which in (0, 1))
    solution = fdiv_ot.solve(x, y)

    def semi_dual() -> None:
        leaves = x.detach().requires_grad_(), solution.g.detach().requires_grad_()
        fdiv_ot.dual_objective(leaves[0], y, g=leaves[1], epsilon=solution.epsilon).backward()

    yield Contest(
        "The semi-dual and its gradient at 20,000 points", semi_dual, "One solve", partial(fdiv_ot.solve, x, y)
    )


GROUPS = clouds, loose, assignments, images, blurred, plans, duals
