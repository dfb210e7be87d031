"""Load clouds by name or from a file, measure their sizes, and batch clouds that differ in size."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from fdiv_ot import data
from fdiv_ot.plot.framing import bulk

SIDES = ("source", "target")


def load_cloud(name: str, n: int, seed: int = 0, columns: list[str] | list[int] | None = None) -> Tensor:
    """Load at most n points in float64, which keeps the digits of survey coordinates.

    `name` is a 3-D shape such as "torus", one side of a 2-D pair such as "moons:target", or a file.
    """
    pair, _, side = name.partition(":")
    if name in data.SHAPES:
        return data.sample_shape(name, n, seed=seed).double()
    if pair in data.PAIRS and side in SIDES:
        return data.sample_pair(pair, n, seed=seed)[SIDES.index(side)].double()
    if not Path(name).expanduser().exists():
        raise ValueError(
            f"{name!r} is neither a file nor a generated cloud. Give a path, a shape "
            f"({', '.join(data.SHAPES)}), or PAIR:source or PAIR:target for one of {', '.join(data.PAIRS)}."
        )
    return data.load_points(name, n, seed=seed, columns=columns, dtype=torch.float64)


def bulk_of(cloud: Tensor) -> Tensor:
    """Return the cloud without its few far outliers, if it has any, in float64 on the CPU."""
    return torch.from_numpy(bulk(cloud.detach().cpu().double().numpy()))


def radius(cloud: Tensor) -> float:
    """Return the RMS distance of the points from their centre, ignoring far outliers."""
    return bulk_of(cloud).var(0, correction=0).sum().sqrt().item()


def placed_like(cloud: Tensor, model: Tensor) -> Tensor:
    """Shift and scale the cloud to the centre and radius of `model`."""
    scale = radius(model) / (radius(cloud) or 1.0)
    return (cloud - bulk_of(cloud).mean(0)) * scale + bulk_of(model).mean(0)


def padded(clouds: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Pad the clouds into one batch (clouds, most points, d), and return it with the mask of its real points."""
    points = pad_sequence(list(clouds), batch_first=True)
    sizes = torch.tensor([len(cloud) for cloud in clouds])
    return points, torch.arange(points.shape[1]) < sizes[:, None]
