"""Draw panels of points at equal scale. A 3-D cloud is seen along its third axis, so rotate it with `facing` first."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from torch import Tensor

from fdiv_ot.plot.framing import telling_view

from .clouds import bulk_of

GREY = "#d0d4da"
MARGIN = 0.03  # As a share of the frame's longer side.
HAZE = 0.6  # The share of white in the colour of the farthest point.
MOST_SHRINKAGE = 3  # Panels share a frame, unless it is this many times the size that one of them needs.


def facing(clouds: Sequence[Tensor], subjects: Sequence[Tensor], up: str | None = None) -> list[Tensor]:
    """Rotate the clouds so that `subjects` stand upright and show their largest silhouette. 2-D clouds are kept."""
    if subjects[0].shape[1] == 2:
        return list(clouds)
    view = telling_view([_array(subject) for subject in subjects], up)
    return [torch.from_numpy(view.seen(_array(cloud))) for cloud in clouds]


def frame_around(clouds: Sequence[Tensor]) -> Tensor:
    """Return the lowest and highest corner, (2, d), of a box that holds the bulk of each cloud with a margin."""
    low, high = torch.cat([bulk_of(cloud) for cloud in clouds]).aminmax(dim=0)
    margin = MARGIN * (high - low)[:2].max().item() or 1.0
    return torch.stack([low - margin, high + margin])


def frames_around(groups: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    """Return a frame for each group of clouds. All get the same one, unless that would shrink a group to a speck."""
    own = [frame_around(group) for group in groups]
    low, high = torch.cat(own).aminmax(dim=0)
    shared = torch.stack([low, high])
    return own if _width(shared) > MOST_SHRINKAGE * min(map(_width, own)) else [shared] * len(own)


def panel(figure: Figure, place: tuple[int, int, int], frame: Tensor, title: str = "") -> Any:
    """Add axes that show `frame`, at the place (rows, columns, index from 1)."""
    axes = figure.add_subplot(*place, aspect="equal")
    axes.set_title(title)
    axes.set_axis_off()
    show(axes, frame)
    return axes


def show(axes: Any, frame: Tensor) -> None:
    """Limit the axes to the square around `frame`."""
    x, y = frame.mean(0)[:2].tolist()
    half = _width(frame) / 2
    axes.set(xlim=(x - half, x + half), ylim=(y - half, y + half))


def scatter(axes: Any, points: Tensor, colour: Any) -> None:
    """Draw the points. In 3-D, those further from the camera are paler and lie under nearer ones."""
    array = _array(points)
    colours = np.broadcast_to(to_rgba_array(colour), (len(array), 4))
    if array.shape[1] == 3:
        order = array[:, 2].argsort()
        haze = np.linspace(HAZE, 0, len(array))[:, None]
        array, colours = array[order], haze + (1 - haze) * colours[order]
    area = min(max(8000 / len(array), 1), 8)
    axes.scatter(array[:, 0], array[:, 1], s=area, color=colours, linewidths=0)


def _width(frame: Tensor) -> float:
    return (frame[1] - frame[0])[:2].max().item()


def _array(points: Tensor) -> np.ndarray:
    return points.detach().cpu().double().numpy()
