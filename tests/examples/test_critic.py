"""The GAN whose critic is the potential learns under both of its losses."""

from functools import cache

import pytest
import torch

from examples.critic import PotentialGAN
from examples.parts import populations
from examples.parts.cli import run
from fdiv_ot import dual_objective, solve
from tests.support import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def loaded_once(monkeypatch, load=cache(lambda load=populations.Mnist.load: load(None))):  # noqa: B008
    monkeypatch.setattr(populations.Mnist, "load", lambda _: load())


@pytest.mark.parametrize("critic_loss", ["semidual", "regression"])
def test_the_generator_learns(tmp_path, critic_loss):
    options = [f"--model.critic_loss={critic_loss}", "--model.batch_size=48", "--trainer.max_steps=150"]
    arguments = ["fit", f"--config={ROOT}/configs/critic.yaml", f"--trainer.default_root_dir={tmp_path}", *options]
    model = run(PotentialGAN, args=arguments).model
    untrained = PotentialGAN(model.population).sample(300, torch.Generator()).detach()
    assert model.population.training.shape == (4000, 784) and (tmp_path / "samples.png").exists()
    assert model.trainer.callback_metrics["exact_ot"] < 0.5 * model.population.scores(untrained)["exact_ot"]


@pytest.mark.parametrize("critic_loss", ["semidual", "regression"])
def test_against_a_fixed_generator_the_critic_becomes_the_potential(critic_loss):
    ring = populations.Ring()
    model, x, y = (
        PotentialGAN(ring, critic_loss=critic_loss, epsilon=0.01, width=64),
        torch.rand(40, 2),
        ring.training[:40],
    )
    (optimizer,), _ = model.configure_optimizers()

    def gap():
        return solve(x, y, epsilon=0.01).objective - dual_objective(x, y, g=model.critic(y), epsilon=0.01)

    before = gap()
    for _ in range(200):
        optimizer.zero_grad()
        model.loss_between(x, y).backward()
        optimizer.step()
    assert -1e-4 < gap() < 0.1 * before
