"""Generate the kinds of data that users bring, from data that packages ship and from standard distributions."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fdiv_ot import data

SURFACES = "knot", "torus"  # used when no scans are given
NEIGHBOURS = 6


class Input(NamedTuple):
    x: Tensor
    y: Tensor
    options: dict[str, Any] = {}


class Kinds:
    """Each method named in TITLES gives an `Input` of n points a side, from torch's global generator.

    `scans` is a folder of point files. Its first two, by name, take the place of the generated surfaces.
    """

    def __init__(self, scans: Path | None = None) -> None:
        files = sorted(path for path in scans.iterdir() if path.is_file()) if scans else []
        if scans and len(files) < 2:
            raise ValueError(f"{scans} has {len(files)} files. Put two clouds or meshes in it.")
        self.scans = [data.load_points(path) for path in files[:2]]

    def surface(self, which: int, n: int) -> Tensor:
        """Draw n points of surface 0 or 1. A scan with too few points is interpolated between near neighbours."""
        if not self.scans:
            return data.sample_shape(SURFACES[which], n, seed=int(torch.randint(2**31, ())))
        points = self.scans[which]
        if len(points) >= n:
            return _drawn(points, n)
        from scipy.spatial import KDTree

        near = torch.from_numpy(KDTree(points).query(_drawn(points, n), NEIGHBOURS + 1)[1])
        corners = torch.cat([near[:, :1], near.gather(1, 1 + torch.rand(n, NEIGHBOURS).argsort(1)[:, :2])], 1)
        return (torch.distributions.Dirichlet(torch.ones(3)).sample((n, 1)) @ points[corners])[:, 0]

    def surfaces(self, n: int) -> Input:
        return Input(self.surface(0, n), self.surface(1, n))

    def one_surface(self, n: int) -> Input:
        return Input(self.surface(0, n), self.surface(0, n))

    def colours(self, n: int) -> Input:
        x, y = (_drawn(photograph.flatten(0, 1), n) for photograph in photographs())
        return Input(x, y)

    def copies(self, n: int) -> Input:
        """Draw x with replacement, so that it holds duplicate points."""
        return Input(self.surface(0, n // 2)[torch.randint(n // 2, (n,))], self.surface(1, n))

    def far_sources(self, n: int) -> Input:
        x, y, _ = self.surfaces(n)
        x[:20] = 30 * torch.randn_like(x[:20])
        return Input(x, y)

    def far_targets(self, n: int) -> Input:
        x, y, _ = self.far_sources(n)
        return Input(y, x)

    def gaussians(self, n: int) -> Input:
        return Input(torch.randn(n, 2), torch.randn(n, 2))

    def log_normals(self, n: int) -> Input:
        return Input(torch.randn(n, 2).exp(), torch.randn(n, 2).exp())

    def students(self, n: int) -> Input:
        return Input(*torch.distributions.StudentT(3.0).sample((2, n, 3)))

    def clusters(self, n: int) -> Input:
        x, y = (torch.rand(8, 2)[torch.randint(8, (n,))] + 1e-3 * torch.randn(n, 2) for _ in "xy")
        return Input(x, y)

    def line(self, n: int) -> Input:
        return Input(torch.randn(n, 1), torch.randn(n, 1).exp())

    def few_sources(self, n: int) -> Input:
        return Input(self.surface(0, n // 100), self.surface(1, n))

    def unbalanced(self, n: int) -> Input:
        return self.surfaces(n)._replace(options={"unbalanced": 0.01})

    def distances(self, n: int) -> Input:
        return self.one_surface(n)._replace(options={"cost": "euclidean"})

    def grids(self, n: int) -> Input:
        """Use two photographs' brightness as weights on one grid of about 0.8 n pixels."""
        side = round(128 * (n / 20_000) ** 0.5)
        pixels = torch.cartesian_prod(torch.arange(side), torch.arange(side)) / side
        a, b = (torch.nn.functional.adaptive_avg_pool2d(each.mean(2)[None], side).flatten() for each in photographs())
        return Input(pixels, pixels, {"a": a, "b": b, "cost": "euclidean"})

    def draw(self, name: str, n: int, seed: int) -> Input:
        """Seed torch's generator, and draw the kind of data that TITLES lists as `name`."""
        torch.manual_seed(seed)
        method: Callable[[int], Input] = getattr(self, name)
        return method(n)


TITLES = {
    "surfaces": "Two surfaces",
    "one_surface": "Two samples of one surface",
    "colours": "The colours of two photographs",
    "copies": "A surface drawn with replacement",
    "far_sources": "20 far outliers in x",
    "far_targets": "20 far outliers in y",
    "gaussians": "Gaussians, 2-D",
    "log_normals": "Log-normals, 2-D",
    "students": "Student's t with 3 degrees, 3-D",
    "clusters": "Eight clusters of width 1e-3",
    "line": "A Gaussian against a log-normal, 1-D",
    "few_sources": "100 times fewer points in x",
    "unbalanced": "Two surfaces, `unbalanced=0.01`",
    "distances": 'One surface, `cost="euclidean"`',
    "grids": 'Photographs as weights on a grid, `cost="euclidean"`',
}


@cache
def photographs() -> list[Tensor]:
    from sklearn.datasets import load_sample_images

    return [torch.tensor(image) / 255 for image in load_sample_images().images]


def _drawn(points: Tensor, n: int) -> Tensor:
    """Sample n of the points, with replacement only if there are fewer than n."""
    return points[torch.randperm(len(points))[:n] if len(points) >= n else torch.randint(len(points), (n,))]
