"""Train a GAN whose critic is the cost: the generator lowers the debiased loss, and the critic raises it.

python -m examples.gan fit --config configs/gan_ring.yaml
"""

from typing import Any

import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from fdiv_ot import FDivSinkhornLoss

from .parts.cli import output_path, run
from .parts.common import logged_loss, step_generator
from .parts.errors import require_positive
from .parts.populations import Population
from .parts.scores import squared_distances

SCORED_SAMPLES = 1000


def perceptron(inputs: int, width: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, outputs)
    )


class Critic(nn.Module):
    """The cost ½|x - y|² + ½|h(x) - h(y)|², with learned features h.

    The first term keeps distinct points apart whatever h does. h has unit length, or the critic could raise
    the loss without end by scaling it.
    """

    def __init__(self, dimension: int, width: int, features: int) -> None:
        super().__init__()
        self.features = perceptron(dimension, width, features)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return squared_distances(self.embed(x), self.embed(y)) / 2

    def embed(self, points: Tensor) -> Tensor:
        return torch.cat([points, nn.functional.normalize(self.features(points), dim=-1)], -1)


class Imitator(LightningModule):
    """A generator that learns to imitate a population from fresh batches. A subclass gives it an opponent."""

    def __init__(
        self, population: Population, latent: int, width: int, batch_size: int, decay: float, steps_per_epoch: int
    ) -> None:
        super().__init__()
        require_positive(latent=latent, width=width, batch_size=batch_size, steps_per_epoch=steps_per_epoch)
        self.generator = perceptron(latent, width, population.training.shape[1])
        self.population, self.latent, self.batch_size = population, latent, batch_size
        self.decay, self.steps_per_epoch = decay, steps_per_epoch

    def loss_between(self, generated: Tensor, real: Tensor) -> Tensor:
        """Return the one loss whose backward pass serves both players."""
        raise NotImplementedError

    def train_dataloader(self) -> range:
        return range(self.steps_per_epoch)

    def val_dataloader(self) -> range:
        return range(1)

    def optimizers_of(self, *players: dict[str, Any]) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(players, betas=(0.5, 0.99))
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, self.decay)]

    def sample(self, count: int, random: torch.Generator) -> Tensor:
        return self.population.in_range(
            self.generator(torch.randn(count, self.latent, generator=random).to(self.device))
        )

    def training_step(self, _: int) -> Tensor:
        random, data = step_generator(self), self.population.training
        real = data[torch.randint(len(data), (self.batch_size,), generator=random)].to(self.device)
        loss = self.loss_between(self.sample(self.batch_size, random), real)
        self.log("loss", loss, prog_bar=True)
        return loss

    def validation_step(self, _: int) -> None:
        samples = self.sample(SCORED_SAMPLES, torch.Generator().manual_seed(0)).float().cpu()
        self.log_dict(self.population.scores(samples), prog_bar=True, batch_size=1, sync_dist=True)
        if self.trainer.is_global_zero:
            self.population.picture(samples).savefig(output_path(self, "samples.png"), dpi=100)


class GAN(Imitator):
    """Updates the generator and the critic together, from one loss and one backward pass.

    Args:
        population: The real data, `Ring`, `Digits` or `Mnist`.
        latent: The dimension of the generator's noise.
        critic_features: The dimension of h. With 0 there is no critic, and the loss keeps its own cost.
        batch_size: The real samples, and the generated ones, that each process takes for a step.
        decay: The factor on both learning rates after each epoch.
    """

    def __init__(
        self,
        loss: FDivSinkhornLoss,
        population: Population,
        latent: int = 2,
        width: int = 128,
        critic_features: int = 16,
        batch_size: int = 128,
        learning_rate: float = 2e-3,
        critic_learning_rate: float = 2e-4,
        decay: float = 0.75,
        steps_per_epoch: int = 200,
    ) -> None:
        super().__init__(population, latent, width, batch_size, decay, steps_per_epoch)
        self.loss, self.learning_rate, self.critic_learning_rate = loss, learning_rate, critic_learning_rate
        if critic_features:
            self.loss.cost = Critic(population.training.shape[1], width, critic_features)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        return self.optimizers_of(
            {"params": self.generator.parameters(), "lr": self.learning_rate},
            {"params": self.loss.parameters(), "lr": self.critic_learning_rate, "maximize": True},
        )

    def loss_between(self, generated: Tensor, real: Tensor) -> Tensor:
        return logged_loss(self, self.loss, generated, real)


if __name__ == "__main__":
    run(GAN)
