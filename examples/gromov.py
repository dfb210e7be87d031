"""Fit a cloud to the shape of a target that lies in another pose or dimension, with the Gromov-Wasserstein loss.

python -m examples.gromov fit --config configs/gromov.yaml
"""

import torch
from matplotlib.figure import Figure
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from fdiv_ot import FDivGromovLoss
from fdiv_ot.data import save_points
from fdiv_ot.plot.framing import check_up

from .parts.cli import output_path, report, run
from .parts.clouds import load_cloud, radius
from .parts.errors import require_positive
from .parts.panels import facing, frame_around, panel, scatter


class GromovFit(LightningModule):
    """Moves a Gaussian blob until the distances between its points are those between the target's.

    Args:
        loss: The divergence and every other option of the loss.
        target: A file, a 3-D shape such as "knot", or a side of a 2-D pair such as "moons:target".
        dimension: That of the fitted cloud, 2 or 3. With fewer than the target has, the result is a flattening.
        points: The most points to take from the target, and the number in the fitted cloud.
        step_size: About how far a point moves in a step, in radii of the target.
        steps_per_epoch: The steps between checkpoints.
        up: The axis that points up in the picture of a 3-D target: x, y, z, -x, -y or -z.
    """

    target: Tensor
    start: Tensor

    def __init__(
        self,
        loss: FDivGromovLoss,
        target: str = "knot",
        dimension: int = 3,
        points: int = 2000,
        step_size: float = 0.05,
        steps_per_epoch: int = 20,
        up: str | None = None,
    ) -> None:
        super().__init__()
        require_positive(points=points, step_size=step_size, steps_per_epoch=steps_per_epoch)
        check_up(up)
        cloud = load_cloud(target, points)
        if not {dimension, cloud.shape[1]} <= {2, 3}:
            raise ValueError(f"dimension is {dimension}, and {target} is {cloud.shape[1]}-D. Make both 2 or 3.")
        self.size = radius(cloud) or 1.0
        self.register_buffer("target", (cloud - cloud.mean(0)) / self.size, persistent=False)
        self.register_buffer("start", 0.5 * torch.randn(len(cloud), dimension, dtype=cloud.dtype))
        self.cloud = nn.Parameter(self.start.clone())
        self.loss, self.step_size, self.steps_per_epoch, self.up = loss, step_size, steps_per_epoch, up

    def train_dataloader(self) -> range:
        return range(self.steps_per_epoch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam([self.cloud], self.step_size, betas=(0.5, 0.99))

    def training_step(self, _: int) -> Tensor:
        loss = self.loss(self.cloud, self.target)
        self.log("loss", loss, prog_bar=True)
        return loss

    def on_fit_end(self) -> None:
        if not self.trainer.is_global_zero:
            return
        cloud = self.cloud.detach()
        first, solution = self.loss(self.start, self.target).item(), self.loss.solve(cloud, self.target)
        save_points(output_path(self, "cloud.csv"), self.size * cloud.cpu())
        self._picture(solution.barycentric_map()).savefig(output_path(self, "gromov.png"), dpi=110)
        last = solution.cost.item()
        lines = [f"The energy has fallen from {first:.3g} to {last:.3g}.", "The cloud is saved as cloud.csv."]
        report(self, {"first_energy": first, "energy": last}, lines)

    def _picture(self, partners: Tensor) -> Figure:
        """Draw the start, the fit in its own pose, and the target. Matched points share a colour."""
        low, high = self.target.aminmax(dim=0)
        of_cloud, of_target = (
            nn.functional.pad(0.85 * (points - low) / (high - low).clamp_min(1e-12), (0, 3 - len(low)), value=0.5)
            for points in (partners, self.target)
        )
        cloud = self.cloud.detach()
        panels = {
            "The start": (self.start, of_cloud),
            "The fitted cloud, in a pose of its own": (facing([cloud], [cloud])[0], of_cloud),
            "The target": (facing([self.target], [self.target], self.up)[0], of_target),
        }
        figure = Figure((11, 4), layout="compressed")
        for place, (title, (points, colours)) in enumerate(panels.items(), 1):
            scatter(
                panel(figure, (1, 3, place), frame_around([points]), title), points, colours.clamp(0, 1).cpu().numpy()
            )
        return figure


if __name__ == "__main__":
    run(GromovFit)
