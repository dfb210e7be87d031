"""Record a moving cloud, and draw it as a strip of snapshots and as an animation."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from .panels import GREY, facing, frames_around, panel, scatter, show

MAX_POINTS = 5000  # The most points drawn of each cloud. More would only cover each other.
MAX_FRAMES = 40
SNAPSHOTS = (0, 0.05, 0.12, 0.3, 1)  # As shares of the run. Most of the movement happens early.


class Flow:
    """The frames of a moving cloud. Points keep the colour of their starting place, to show which part went where."""

    def __init__(self, start: Tensor, targets: list[Tensor], *, up: str | None = None) -> None:
        self.frames = {0: _thinned(start)}
        self.targets = [_thinned(target) for target in targets]
        self.up = up

    def record(self, step: int, cloud: Tensor) -> None:
        self.frames[step] = _thinned(cloud)
        if len(self.frames) > MAX_FRAMES:  # drop the frame whose neighbours are closest in log(step)
            steps = np.array(list(self.frames))
            del self.frames[int(steps[1 + np.argmin((steps[2:] + 1) / (steps[:-2] + 1))])]

    def save_picture(self, path: Path) -> None:
        """Save snapshots of the cloud over its target. With several targets, show each beside the final cloud."""
        clouds, targets = self._seen()
        last = max(clouds)
        if len(targets) > 1:
            steps, apart, behind = [last], targets, []
        else:
            nearest = {min(clouds, key=lambda step: abs(step - share * last)) for share in SNAPSHOTS}
            steps, apart, behind = sorted(nearest), [], targets
        frames = frames_around([[target] for target in apart] + [[clouds[step], *behind] for step in steps])
        figure = Figure((2.7 * len(frames), 3), layout="compressed")
        panels = [panel(figure, (1, len(frames), index), frame) for index, frame in enumerate(frames, 1)]
        for index, target in enumerate(apart):
            panels[index].set_title(f"target {index + 1}")
            scatter(panels[index], target, "slategrey")
        for axes, step in zip(panels[len(apart) :], steps, strict=True):
            _draw(axes, clouds, step, behind)
        if not frames[0].equal(frames[-1]):
            figure.supxlabel("The panels differ in scale or place.", fontsize="medium")
        figure.savefig(path, dpi=120)

    def save_animation(self, path: Path) -> None:
        clouds, targets = self._seen()
        behind = targets if len(targets) == 1 else []
        frames = frames_around([[cloud, *behind] for cloud in clouds.values()])
        figure = Figure((4, 4), dpi=100, layout="constrained")
        canvas, axes, images = FigureCanvasAgg(figure), panel(figure, (1, 1, 1), frames[0]), []
        for step, frame in zip(clouds, frames, strict=True):
            show(axes, frame)
            _draw(axes, clouds, step, behind)
            canvas.draw()
            images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
            for markers in list(axes.collections):
                markers.remove()
        milliseconds = [100] * (len(images) - 1) + [1500]
        images[0].save(path, save_all=True, append_images=images[1:], duration=milliseconds, loop=0)

    def _seen(self) -> tuple[dict[int, Tensor], list[Tensor]]:
        """Return the cloud at each step, and the targets, rotated into the view that suits the targets."""
        clouds = facing(list(self.frames.values()), self.targets, self.up)
        return dict(zip(self.frames, clouds, strict=True)), facing(self.targets, self.targets, self.up)


def _draw(axes: Any, clouds: dict[int, Tensor], step: int, behind: list[Tensor]) -> None:
    for target in behind:
        scatter(axes, target, GREY)
    heights = clouds[0][:, 1].argsort().argsort() / len(clouds[0])
    scatter(axes, clouds[step], colormaps["plasma"](0.9 * heights.numpy()))
    axes.set_title(f"step {step}")


def _thinned(cloud: Tensor) -> Tensor:
    """Return at most MAX_POINTS of the points, on the CPU. Every call picks the same ones."""
    kept = torch.randperm(len(cloud), generator=torch.Generator().manual_seed(0))[:MAX_POINTS]
    return cloud.detach().cpu()[kept]
