"""Train a GAN on MNIST whose critic is the dual potential of the transport problem.

python -m examples.critic fit --config configs/critic.yaml
"""

from typing import Any, Literal

from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from fdiv_ot import dual_objective, solve

from .gan import Imitator, perceptron
from .parts.cli import run
from .parts.populations import Population


class PotentialGAN(Imitator):
    """Trains the generator against a network that stands for the potential g on the real data.

    Args:
        divergence: Any that fdiv_ot names.
        epsilon: By default, the ε that a solve chooses between two batches of real data.
        critic_loss: With "semidual", the critic maximises the semi-dual. With "regression", each batch is solved, and
            the critic is fitted to its g. The generator minimises the semi-dual either way.
    """

    def __init__(
        self,
        population: Population,
        divergence: str = "chi2",
        epsilon: float | None = None,
        critic_loss: Literal["semidual", "regression"] = "semidual",
        latent: int = 16,
        width: int = 256,
        batch_size: int = 128,
        learning_rate: float = 1e-3,
        critic_learning_rate: float = 2e-3,
        decay: float = 0.75,
        steps_per_epoch: int = 200,
    ) -> None:
        super().__init__(population, latent, width, batch_size, decay, steps_per_epoch)
        self.critic = nn.Sequential(perceptron(population.training.shape[1], width, 1), nn.Flatten(0))
        if epsilon is None:
            batches = population.training[:batch_size], population.training[-batch_size:]
            epsilon = solve(*batches, divergence=divergence, accuracy=float("inf")).epsilon.item()
        self.options: dict[str, Any] = {"divergence": divergence, "epsilon": epsilon}
        self.critic_loss = critic_loss
        self.learning_rate, self.critic_learning_rate = learning_rate, critic_learning_rate

    def configure_optimizers(self) -> OptimizerLRScheduler:
        ascends = self.critic_loss == "semidual"
        return self.optimizers_of(
            {"params": self.generator.parameters(), "lr": self.learning_rate},
            {"params": self.critic.parameters(), "lr": self.critic_learning_rate, "maximize": ascends},
        )

    def loss_between(self, generated: Tensor, real: Tensor) -> Tensor:
        g, options = self.critic(real), self.options
        if self.critic_loss == "semidual":
            return dual_objective(generated, real, g=g, **options)
        # A potential is determined only up to a constant, so the mean of the error does not count.
        regression = (g - solve(generated.detach(), real, **options).g.to(g.dtype)).var()
        return regression + dual_objective(generated, real, g=g.detach(), **options)


if __name__ == "__main__":
    run(PotentialGAN)
