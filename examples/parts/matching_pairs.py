"""Generate pairs of partial, noisy views of one object, with the true matches and the true rotation."""

import math
from pathlib import Path
from typing import NamedTuple

import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.nn.functional import normalize
from torch.utils.data import DataLoader, Dataset

from fdiv_ot import data

POOL = 4096  # points kept of each shape, from which every pair draws its own


class Pair(NamedTuple):
    x: Tensor  # (n, 3)
    y: Tensor  # (n, 3): for a true match, y_j is about rotation @ x_i + shift
    target: Tensor  # (n,): the row of y that each row of x matches, or -1
    rotation: Tensor  # (3, 3)


class Views(LightningDataModule):
    """Pairs of views, each with its own sample of a shape, stretch, cuts, noise, outliers and motion.

    Args:
        files: 3-D clouds or meshes to use in place of the generated shapes.
        points: The size of the object's sample.
        visible: The share of it that each view keeps, on one side of a random plane.
        outliers: Points added to each view, uniform in its bounding box.
        noise: The standard deviation added to each view. Objects are about 1 across.
        max_angle: The largest rotation, in degrees.
        train_pairs: Pairs in an epoch.
        held_out_pairs: Pairs that are scored and never trained on.
        batch_size: Pairs in a step.
    """

    def __init__(
        self,
        files: list[str] | None = None,
        points: int = 128,
        visible: float = 0.75,
        outliers: int = 16,
        noise: float = 0.005,
        max_angle: float = 180.0,
        train_pairs: int = 2000,
        held_out_pairs: int = 200,
        batch_size: int = 8,
    ) -> None:
        super().__init__()
        if not 0 < visible <= 1:
            raise ValueError(f"visible is a share, above 0 and at most 1. Got {visible}.")
        self.points, self.kept, self.outliers = points, math.ceil(visible * points), outliers
        self.noise, self.max_angle, self.batch_size = noise, max_angle, batch_size
        self.train_pairs, self.held_out_pairs = train_pairs, held_out_pairs
        pool = max(POOL, points)
        self.shapes = [_load(Path(file), pool, points) for file in files or []] or [
            data.sample_shape(name, pool) for name in data.SHAPES
        ]

    def train_dataloader(self) -> DataLoader[Pair]:
        return DataLoader(_Pairs(self, range(0, 2 * self.train_pairs, 2)), self.batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader[Pair]:
        return DataLoader(_Pairs(self, range(1, 2 * self.held_out_pairs, 2)), self.batch_size)

    def pair(self, seed: int) -> Pair:
        """Generate the pair for a seed. Even seeds are for training, and odd ones are held out."""
        generator = torch.Generator().manual_seed(seed)
        shape = self.shapes[seed // 2 % len(self.shapes)]
        whole = shape[torch.randperm(len(shape), generator=generator)[: self.points]]
        whole = whole * (0.7 + 0.6 * torch.rand(3, generator=generator))
        (x, x_ids), (y, y_ids) = self._view(whole, generator), self._view(whole, generator)
        same = (x_ids[:, None] == y_ids) & (x_ids[:, None] >= 0)
        target = same.byte().argmax(1).where(same.any(1), -1)
        axis = normalize(torch.randn(3, generator=generator), dim=0)
        angle = math.radians(self.max_angle) * torch.rand((), generator=generator)
        rotation = torch.linalg.matrix_exp(torch.linalg.cross(torch.eye(3), (angle * axis)[None]))
        return Pair(x, y @ rotation.T + torch.rand(3, generator=generator) - 0.5, target, rotation)

    def _view(self, whole: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Return the shuffled points of one view, and for each its row in `whole`, or -1 for an outlier."""
        ids = (whole @ torch.randn(3, generator=generator)).topk(self.kept).indices
        seen = whole[ids] + self.noise * torch.randn(self.kept, 3, generator=generator)
        stray = seen.amin(0).lerp(seen.amax(0), torch.rand(self.outliers, 3, generator=generator))
        order = torch.randperm(self.kept + self.outliers, generator=generator)
        return torch.cat([seen, stray])[order], torch.cat([ids, ids.new_full((self.outliers,), -1)])[order]


class _Pairs(Dataset[Pair]):
    def __init__(self, views: Views, seeds: range) -> None:
        self.views, self.seeds = views, seeds

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, index: int) -> Pair:
        return self.views.pair(self.seeds[index])


def _load(path: Path, pool: int, points: int) -> Tensor:
    """Load the file's points, centred and scaled to be 1 across."""
    cloud = data.load_points(path, pool, dtype=torch.float64)
    low, high = cloud.amin(0), cloud.amax(0)
    if cloud.shape[1] != 3 or len(cloud) < points or torch.equal(low, high):
        raise ValueError(
            f"{path} has {len(cloud.unique(dim=0))} distinct points in {cloud.shape[1]}-D. "
            f"Give a 3-D cloud of at least {points}, or lower data.points."
        )
    return ((cloud - (low + high) / 2) / (high - low).max()).float()
