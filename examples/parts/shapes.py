"""Stretched and tilted 3-D shapes with uneven numbers of points, in padded batches."""

import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from fdiv_ot.data import SHAPES

from .clouds import bulk_of, load_cloud, padded
from .errors import require_positive

POOL_POINTS = 10_000  # The points kept of each shape, from which its variants are sampled.
STRETCH = (0.6, 1.2)  # The range of the scale factor along each axis.
TILT = 0.3  # The deviation, in radians, of the rotation about each axis.


class Shapes(LightningDataModule):
    """Held-out clouds are of the same kinds as the training ones, with other stretches, tilts and points.

    Args:
        shapes: Generated 3-D shapes or files. Each is rid of far outliers, centred and scaled to a longest side of 1.
        min_points: The fewest points of a cloud.
        max_points: The most points of a cloud.
    """

    def __init__(
        self,
        shapes: tuple[str, ...] = SHAPES,
        training_clouds: int = 1024,
        held_out_clouds: int = 70,
        min_points: int = 128,
        max_points: int = 256,
        batch_size: int = 16,
    ) -> None:
        super().__init__()
        if not shapes or not 1 <= min_points <= max_points:
            raise ValueError("Give at least one shape, and 1 <= min_points <= max_points.")
        require_positive(held_out_clouds=held_out_clouds)
        if not 2 <= batch_size <= training_clouds:  # batch normalisation needs two
            raise ValueError(f"batch_size is {batch_size}. Give from 2 to training_clouds, which is {training_clouds}.")
        pools, generator = [_pool(name) for name in shapes], torch.Generator().manual_seed(0)
        sizes = torch.randint(min_points, max_points + 1, (held_out_clouds + training_clouds,), generator=generator)
        clouds = [_variant(pools[i % len(pools)], n, generator) for i, n in enumerate(sizes.tolist())]
        self.held_out, self.training = clouds[:held_out_clouds], clouds[held_out_clouds:]
        self.batch_size = batch_size

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.training, self.batch_size, shuffle=True, collate_fn=padded, drop_last=True)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader:
        return DataLoader(self.held_out, self.batch_size, collate_fn=padded)  # type: ignore[arg-type]


def _pool(name: str) -> Tensor:
    """Load a 3-D shape without its far outliers, centred and scaled to a longest side of 1."""
    points = bulk_of(load_cloud(name, POOL_POINTS))
    low, high = points.aminmax(dim=0)
    if points.shape[1] != 3 or low.equal(high):
        raise ValueError(f"{name} is not a 3-D shape. Give clouds of distinct points with x, y and z.")
    return ((points - (low + high) / 2) / (high - low).max()).float()


def _variant(pool: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """Sample n points of the pool, and stretch and rotate them at random."""
    points = pool[torch.randperm(len(pool), generator=generator)[:n]]
    stretch = torch.empty(3).uniform_(*STRETCH, generator=generator)
    angles = TILT * torch.randn(3, 3, generator=generator).triu(1)
    return (points * stretch) @ torch.matrix_exp(angles - angles.T)
