"""Time both kinds of barycenter against POT's, and the free-support one at scale."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

import fdiv_ot

from . import report
from .kinds import Kinds, photographs
from .problems import Options, digits
from .timing import in_subprocess, median_of, peak_memory, timed

POINTS = 1000
LARGE_SIZES = 10_000, 100_000
SIDE = 256
CONVOLUTIONAL_EPSILON = 4e-3  # This is the value of POT's own example, for images on the unit square.

Row = list[str]


def table(options: Options) -> str:
    torch.manual_seed(options.seed)
    rows = [_free_support(options), *_images(options), *(in_subprocess(_at_scale, options, n) for n in LARGE_SIZES)]
    caption = (
        f"The three clouds are {'two scans' if options.scans else 'a generated knot and torus'}, and the first again "
        "with its axes permuted. *Objective* is ours over POT's. For clouds it is exact. For images it is our proven "
        "upper bound over POT's proven lower bound, so the true ratio is at most that. Memory is how far the peak rose."
    )
    return report.table(caption, ["Work", "fdiv_ot", "POT", "Our share", "Objective", "Memory"], rows)


def _clouds(options: Options, n: int) -> Tensor:
    source = Kinds(options.scans)
    return torch.stack([source.surface(0, n), source.surface(1, n), source.surface(0, n).roll(1, 1)]).double()


def _compared(title: str, ours: float, theirs: float, objective: float) -> Row:
    return [title, report.duration(ours), report.duration(theirs), f"{ours / theirs:.3f}", f"{objective:.3f}", ""]


def _free_support(options: Options) -> Row:
    import ot

    clouds, a = _clouds(options, POINTS), np.full(POINTS, 1 / POINTS)
    fdiv_ot.barycenter(clouds)
    ours, x = median_of(partial(fdiv_ot.barycenter, clouds))
    theirs, z = timed(partial(ot.lp.free_support_barycenter, list(clouds.numpy()), [a] * 3, clouds[0].numpy()))
    values = [sum(ot.emd2(a, a, ot.dist(points, y)) for y in clouds.numpy()) for points in (x.numpy(), z)]
    return _compared(f"`barycenter`, three clouds of {POINTS:,} points", ours, theirs, values[0] / values[1])


def _images(options: Options) -> Iterator[Row]:
    import ot

    grid = torch.cartesian_prod(*[torch.linspace(0, 1, SIDE, dtype=torch.float64)] * 2)
    fdiv_ot.histogram_barycenter(grid[:500], torch.rand(2, 500))
    pairs = {"digits": digits(options)[:2].cpu().view(2, 28, 28), "photographs": torch.stack(photographs()).mean(3)}
    for name, pair in pairs.items():
        images = interpolate(pair[:, None].double(), (SIDE, SIDE), mode="bilinear")[:, 0]
        images /= images.sum((1, 2), keepdim=True)
        ours, a = timed(partial(fdiv_ot.histogram_barycenter, grid, images.flatten(1)))
        theirs, z = timed(partial(ot.bregman.convolutional_barycenter2d, images.numpy(), CONVOLUTIONAL_EPSILON))
        found, other = (fdiv_ot.solve(grid, grid, each, images.flatten(1)) for each in (a, torch.tensor(z).flatten()))
        ratio = float(found.upper_bound.mean() / other.lower_bound.mean())
        yield _compared(f"`histogram_barycenter`, two {name} of {SIDE} × {SIDE}", ours, theirs, ratio)


def _at_scale(options: Options, n: int) -> Row:
    torch.manual_seed(options.seed)
    clouds = _clouds(options, n)
    fdiv_ot.barycenter(clouds[:, :POINTS], backend="numba")
    before, seconds = peak_memory(), timed(partial(fdiv_ot.barycenter, clouds))[0]
    memory = report.gigabytes(peak_memory() - before)
    return [f"`barycenter`, three clouds of {n:,} points", report.duration(seconds), "", "", "", memory]
