"""Bare 2-D and 3-D panels of points, at equal scale on all axes."""

from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

GREY = "#d0d4da"


def frame_around(clouds: Sequence[Tensor]) -> Tensor:
    """The lowest and the highest corner, (2, d), of a box that holds the clouds with a margin."""
    low, high = torch.cat(list(clouds)).aminmax(dim=0)
    margin = 0.03 * (high - low).max().item() or 1.0
    return torch.stack([low - margin, high + margin])


def panel(figure: Figure, place: tuple[int, int, int], frame: Tensor, title: str = "") -> Any:
    """Axes that show `frame`, at the place (rows, columns, index from 1)."""
    is_3d = frame.shape[1] == 3
    options: dict[str, Any] = {"projection": "3d", "computed_zorder": False} if is_3d else {}
    axes: Any = figure.add_subplot(*place, **options)
    axes.set(title=title, **dict(zip(("xlim", "ylim", "zlim"), frame.T.tolist(), strict=False)))
    if is_3d:
        axes.set_box_aspect((frame[1] - frame[0]).tolist(), zoom=1.35)
    else:
        axes.set_aspect("equal")
    axes.set_axis_off()
    return axes


def scatter(axes: Any, points: Tensor, colour: Any) -> None:
    area = min(max(8000 / len(points), 1), 8)
    axes.scatter(*points.detach().cpu().numpy().T, s=area, color=colour, linewidths=0, clip_on=False)
