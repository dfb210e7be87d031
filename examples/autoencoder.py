"""Train one point-cloud autoencoder twice, with the transport loss and with Chamfer's, and compare them.

python -m examples.autoencoder fit --config configs/autoencoder.yaml
"""

from copy import deepcopy

import torch
from matplotlib.figure import Figure
from pytorch_lightning import LightningModule
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from fdiv_ot import FDivSinkhornLoss
from fdiv_ot.plot.framing import check_up

from .parts.cli import output_path, run
from .parts.common import logged_loss
from .parts.errors import require_positive
from .parts.panels import facing, frame_around, panel, scatter
from .parts.scores import chamfer, exact_ot
from .parts.shapes import Shapes

PICTURED_SHAPES = 7


class PointNetAutoencoder(nn.Module):
    """A PointNet that pools any number of points into one code, and decodes a fixed number of points from it."""

    def __init__(self, points: int, width: int) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(3, width // 2), nn.ReLU(), nn.Linear(width // 2, width))
        self.decoder = nn.Sequential(
            nn.BatchNorm1d(width),
            nn.Linear(width, 2 * width),
            nn.ReLU(),
            nn.Linear(2 * width, 2 * width),
            nn.ReLU(),
            nn.Linear(2 * width, 3 * points),
            nn.Unflatten(1, (points, 3)),
        )

    def forward(self, clouds: Tensor, mask: Tensor) -> Tensor:
        return self.decoder(self.encoder(clouds).where(mask[..., None], -torch.inf).max(1).values)


class Autoencoders(LightningModule):
    """Trains two autoencoders with the same initial weights, batches and optimiser settings. Only the loss differs.

    Args:
        points: The size of a decoded cloud.
        width: The size of the code.
        decay: The factor on the learning rate after each epoch.
        up: The axis that points up in the picture: x, y, z, -x, -y or -z. By default z or y is guessed.
    """

    def __init__(
        self,
        loss: FDivSinkhornLoss,
        points: int = 256,
        width: int = 128,
        learning_rate: float = 2e-3,
        decay: float = 0.85,
        *,
        up: str | None = None,
    ) -> None:
        super().__init__()
        require_positive(points=points, width=width)
        check_up(up)
        model = PointNetAutoencoder(points, width)
        self.models = nn.ModuleDict({"ot": model, "chamfer": deepcopy(model)})
        self.loss, self.learning_rate, self.decay, self.up = loss, learning_rate, decay, up

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, self.decay)]

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        clouds, mask = batch
        loss = logged_loss(self, self.loss, self.models["ot"](clouds, mask), clouds, mask)
        baseline = chamfer(self.models["chamfer"](clouds, mask), clouds, mask).mean()
        self.log_dict({"loss": loss, "chamfer_loss": baseline}, prog_bar=True)
        return loss + baseline  # the copies share no weights, so each follows its own term

    def validation_step(self, batch: tuple[Tensor, Tensor], index: int) -> None:
        clouds, mask = batch
        inputs = [cloud[real] for cloud, real in zip(clouds, mask, strict=True)]
        decoded = {name: model(clouds, mask) for name, model in self.models.items()}
        for name, outputs in decoded.items():
            scores = {
                f"{name}_model/exact_ot": sum(map(exact_ot, outputs, inputs)) / len(inputs),
                f"{name}_model/chamfer": chamfer(outputs, clouds, mask).mean().item(),
            }
            self.log_dict(scores, batch_size=len(inputs), sync_dist=True)
        if index == 0 and self.trainer.is_global_zero:
            rows = {"held out": inputs} | {f"{name} model": list(decoded[name]) for name in decoded}
            comparison(rows, up=self.up).savefig(output_path(self, "autoencoder.png"), dpi=100)


def comparison(rows: dict[str, list[Tensor]], *, up: str | None = None) -> Figure:
    """Draw a row of clouds for each name. The clouds of a column share their scale and the view of the first."""
    columns = list(zip(*rows.values(), strict=True))[:PICTURED_SHAPES]
    figure = Figure((1.8 * len(columns), 1.8 * len(rows)), layout="constrained")
    for column, clouds in enumerate(columns):
        seen = facing(clouds, clouds[:1], up)
        for row, (name, colour) in enumerate(zip(rows, ("slategrey", "tab:blue", "tab:orange"), strict=True)):
            place = (len(rows), len(columns), row * len(columns) + column + 1)
            scatter(panel(figure, place, frame_around(seen), "" if column else name), seen[row], colour)
    return figure


if __name__ == "__main__":
    run(Autoencoders, Shapes)
