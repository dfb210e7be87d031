"""The record of a moving cloud, drawn as a strip of snapshots and as an animation."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from .panels import GREY, frame_around, panel, scatter

MAX_POINTS = 5000  # Drawn of each cloud. More would only cover each other.
MAX_FRAMES = 40
SNAPSHOTS = (0, 0.05, 0.12, 0.3, 1)  # As shares of the run. Most of the way is gone early.


class Flow:
    """Points keep the colour of their starting place, so the pictures show which part went where."""

    def __init__(self, start: Tensor, targets: list[Tensor]) -> None:
        self.frames = {0: _thinned(start)}
        self.targets = [_thinned(target) for target in targets]

    def record(self, step: int, cloud: Tensor) -> None:
        self.frames[step] = _thinned(cloud)
        if len(self.frames) > MAX_FRAMES:  # drop the frame least missed on a logarithmic clock
            steps = np.array(list(self.frames))
            del self.frames[int(steps[1 + np.argmin((steps[2:] + 1) / (steps[:-2] + 1))])]

    def save_picture(self, path: Path) -> None:
        """One target lies behind the cloud. Several get a panel each, and the cloud one for its end."""
        last, is_barycentre = max(self.frames), len(self.targets) > 1
        nearest = {min(self.frames, key=lambda step: abs(step - share * last)) for share in SNAPSHOTS}
        steps, apart = ([last], self.targets) if is_barycentre else (sorted(nearest), [])
        count = len(apart) + len(steps)
        figure = Figure((2.7 * count, 2.7), layout="constrained")
        for index, target in enumerate(apart):
            axes = panel(figure, (1, count, index + 1), self._frame(), f"target {index + 1}")
            scatter(axes, target, "slategrey")
        for index, step in enumerate(steps, len(apart)):
            self._draw(panel(figure, (1, count, index + 1), self._frame()), step)
        figure.savefig(path, dpi=120)

    def save_animation(self, path: Path) -> None:
        figure = Figure((4, 4), dpi=100, layout="constrained")
        canvas, axes, images = FigureCanvasAgg(figure), panel(figure, (1, 1, 1), self._frame()), []
        for step in self.frames:
            self._draw(axes, step)
            canvas.draw()
            images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
            for markers in list(axes.collections):
                markers.remove()
        milliseconds = [100] * (len(images) - 1) + [1500]
        images[0].save(path, save_all=True, append_images=images[1:], duration=milliseconds, loop=0)

    def _frame(self) -> Tensor:
        return frame_around([self.frames[0], self.frames[max(self.frames)], *self.targets])

    def _draw(self, axes: Any, step: int) -> None:
        if len(self.targets) == 1:
            scatter(axes, self.targets[0], GREY)
        ranks = self.frames[0][:, -1].argsort().argsort() / len(self.frames[0])
        scatter(axes, self.frames[step], colormaps["plasma"](0.9 * ranks.numpy()))
        axes.set_title(f"step {step}")


def _thinned(cloud: Tensor) -> Tensor:
    kept = torch.randperm(len(cloud), generator=torch.Generator().manual_seed(0))[:MAX_POINTS]
    return cloud.detach().cpu()[kept]
