"""Move a cloud onto a target, or to the barycentre of several targets, by gradient descent on its points.

python -m examples.fit fit --config configs/fit.yaml
"""

from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from fdiv_ot import FDivSinkhornLoss
from fdiv_ot.data import save_points
from fdiv_ot.plot.framing import check_up

from .parts.cli import output_path, report, run
from .parts.clouds import bulk_of, load_cloud, padded, placed_like, radius
from .parts.common import logged_loss, step_generator
from .parts.errors import require_positive
from .parts.flow import Flow
from .parts.verdict import judge

RESULT_SUFFIXES = (".csv", ".npy", ".xyz", ".ply")
UNLIKE_SIZES = 5  # Clouds whose radii differ by this factor are probably in different units.


class Fit(LightningModule):
    """Minimises Σ_k weights[k] · loss(cloud, targets[k]).

    Args:
        loss: The divergence, ε and every other option of the loss.
        targets: Files, 3-D shapes such as "torus", or sides of 2-D pairs such as "moons:target".
        source: The cloud to start from, named likewise. By default, a Gaussian blob on the first target.
        weights: The targets' relative weights in the barycentre. Equal by default.
        points: The most points to take from each cloud.
        columns: The coordinates in tables and arrays, as names or as positions from 0.
        batch_size: How many points of each target a process draws for a step. All by default.
        step_size: With the default cost, the share of its remaining distance that a point moves in a step.
        steps_per_epoch: The steps between checkpoints.
        result: The file for the fitted cloud: .csv, .npy, .xyz or .ply.
        normalise: Whether to shift and scale every cloud to the centre and radius of the first target.
        up: The axis that points up in pictures of 3-D clouds: x, y, z, -x, -y or -z. By default z or y is guessed.
    """

    targets: Tensor
    mask: Tensor
    weights: Tensor

    def __init__(
        self,
        loss: FDivSinkhornLoss,
        targets: list[str],
        source: str | None = None,
        weights: list[float] | None = None,
        points: int = 2000,
        columns: list[str] | list[int] | None = None,
        batch_size: int | None = None,
        step_size: float = 0.1,
        steps_per_epoch: int = 20,
        result: str = "cloud.csv",
        *,
        normalise: bool = False,
        up: str | None = None,
    ) -> None:
        super().__init__()
        require_positive(points=points, step_size=step_size, steps_per_epoch=steps_per_epoch)
        check_up(up)
        if not result.lower().endswith(RESULT_SUFFIXES):
            raise ValueError(f"result is {result!r}. End it in one of {', '.join(RESULT_SUFFIXES)}.")
        if batch_size is not None and batch_size < 1:
            raise ValueError(f"batch_size is {batch_size}. Give a positive number, or null for all points.")
        clouds = [load_cloud(name, points, seed, columns) for seed, name in enumerate(targets, 1)]
        shares = _shares(weights, len(clouds))
        start = _blob(clouds[0], points) if source is None else load_cloud(source, points, 0, columns)
        _check_dimensions([*targets, source or "the start"], [*clouds, start])
        if normalise:
            clouds = [placed_like(cloud, clouds[0]) for cloud in clouds]
            start = start if source is None else placed_like(start, clouds[0])
        named = dict(zip(targets, clouds, strict=True)) | ({} if source is None else {source: start})
        self.names, self.remark = targets, _remark_on_sizes(named)
        self.cloud = nn.Parameter(start)
        for name, tensor in zip(("targets", "mask", "weights"), (*padded(clouds), shares), strict=True):
            self.register_buffer(name, tensor, persistent=False)
        self.loss, self.loss.reduction = loss, "none"
        self.batch_size, self.step_size, self.steps_per_epoch = batch_size, step_size, steps_per_epoch
        self.result, self.flow = result, Flow(start, clouds, up=up)

    def on_fit_start(self) -> None:
        if self.remark and self.trainer.is_global_zero:
            print(self.remark)

    def train_dataloader(self) -> range:
        return range(self.steps_per_epoch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # A point weighs 1/n, and so does its gradient.
        return torch.optim.SGD([self.cloud], lr=self.step_size * len(self.cloud))

    def training_step(self, _: int) -> Tensor:
        targets, mask = self.targets, self.mask
        if self.batch_size is not None:
            keys = torch.rand(mask.shape, generator=step_generator(self)).to(self.device)
            drawn = keys.where(mask, -1).argsort(descending=True)[:, : self.batch_size]
            targets, mask = targets.take_along_dim(drawn[..., None], 1), mask.take_along_dim(drawn, 1)
        loss = self.weights @ logged_loss(self, self.loss, self.cloud, targets, mask)
        self.log("loss", loss, prog_bar=True)
        return loss

    def on_train_batch_end(self, *_: Any) -> None:
        self.flow.record(self.global_step, self.cloud)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["frames"] = self.flow.frames

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.flow.frames = checkpoint["frames"]

    def on_fit_end(self) -> None:
        if not self.trainer.is_global_zero:
            return
        cloud = self.cloud.detach().cpu()
        targets = [target[real].cpu() for target, real in zip(self.targets, self.mask, strict=True)]
        verdict = judge(cloud, targets, self.flow.frames, "torch" if self.loss.backend == "torch" else "auto")
        save_points(output_path(self, self.result), cloud)
        self.flow.save_picture(output_path(self, "fit.png"))
        self.flow.save_animation(output_path(self, "flow.gif"))
        report(self, verdict._asdict(), [*verdict.lines(self.names), f"The cloud is saved as {self.result}."])


def _shares(weights: list[float] | None, count: int) -> Tensor:
    """Check the targets' weights, and normalise them to sum to 1. None gives equal weights."""
    if count == 0:
        raise ValueError("targets is empty. Name at least one cloud.")
    shares = torch.tensor([1.0] * count if weights is None else weights, dtype=torch.float64)
    if len(shares) != count or not (shares.min() >= 0 and 0 < shares.sum() < torch.inf):
        raise ValueError(f"weights is {weights}. Give {count} non-negative numbers, not all zero, or null.")
    return shares / shares.sum()


def _blob(target: Tensor, n: int) -> Tensor:
    """Draw n Gaussian points at the target's centre, with a third of its standard deviation along each axis."""
    bulk = bulk_of(target)
    return bulk.mean(0) + bulk.std(0, correction=0) / 3 * torch.randn(n, bulk.shape[1]).to(bulk)


def _remark_on_sizes(clouds: dict[str, Tensor]) -> str:
    """Return a hint to normalise if the clouds' radii differ by UNLIKE_SIZES or more, and otherwise ""."""
    radii = sorted((size, name) for name, cloud in clouds.items() if (size := radius(cloud)))
    if not radii or radii[-1][0] < UNLIKE_SIZES * radii[0][0]:
        return ""
    (least, small), (most, large) = radii[0], radii[-1]
    return f"{large} is {most / least:,.0f} times the size of {small}. To match their sizes, add --model.normalise true"


def _check_dimensions(names: list[str], clouds: list[Tensor]) -> None:
    if {cloud.shape[1] for cloud in clouds} not in ({2}, {3}):
        found = ", ".join(f"{name} is {cloud.shape[1]}-D" for name, cloud in zip(names, clouds, strict=True))
        raise ValueError(f"{found}. Make all 2-D or all 3-D, with model.columns or another model.source.")


if __name__ == "__main__":
    run(Fit)
