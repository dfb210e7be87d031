from pathlib import Path

import pytest
import torch
from PIL import Image

from examples.gan import GAN
from examples.parts.common import run
from examples.parts.populations import Digits, Ring
from fdiv_ot import FDivSinkhornLoss

pytestmark = pytest.mark.slow

CONFIGS = Path(__file__).parents[2] / "configs"


def train(folder, config, *options):
    brief = ["--model.batch_size=48", "--model.width=64", f"--trainer.default_root_dir={folder}"]
    return run(GAN, args=["fit", f"--config={CONFIGS / config}.yaml", *brief, *options]).model


def before_and_after(folder, config, *options):
    model = train(folder, config, "--model.steps_per_epoch=100", "--trainer.max_epochs=1", *options)
    untrained = GAN(FDivSinkhornLoss(), model.population, model.latent)
    return model.population.scores(untrained.sample(500, torch.Generator()).detach()), model.trainer.callback_metrics


@pytest.mark.xfail(
    reason="After 100 steps the generator covers from none to four of the ring's modes, by seed and by processor.",
    raises=AssertionError,
    strict=True,
)
def test_the_generator_covers_three_modes_of_the_ring_from_every_seed(tmp_path):
    for seed in range(10):
        before, after = before_and_after(tmp_path / str(seed), "gan_ring", f"--seed_everything={seed}")
        assert after["modes"] >= before["modes"] + 3


@pytest.mark.parametrize(("config", "share"), [("gan_ring", 0.2), ("gan_digits", 0.3)])
def test_the_generator_learns(tmp_path, config, share):
    before, after = before_and_after(tmp_path, config)
    assert after["exact_ot"] < share * before["exact_ot"]
    if config == "gan_digits":  # The ring's modes have the test above.
        assert after["modes"] >= before["modes"] + 3
    assert after["marginal_error"] <= 1e-3 and 0.5 < after["sparsity"] < 1
    with Image.open(tmp_path / "samples.png") as picture:
        assert picture.convert("L").getextrema()[0] < 128


@pytest.mark.parametrize(("player", "sign"), [(0, -1), (1, 1)], ids=["generator", "critic"])
def test_the_generator_lowers_the_loss_and_the_critic_raises_it(player, sign):
    torch.manual_seed(0)
    model = GAN(FDivSinkhornLoss(epsilon=0.05, debias=True, value="objective"), Ring(), learning_rate=2e-4)
    (optimizer,), _ = model.configure_optimizers()
    optimizer.param_groups[1 - player]["lr"] = 0

    def loss():
        return model.loss(model.sample(48, torch.Generator().manual_seed(0)), model.population.held_out[:48])

    before = loss()
    before.backward()
    optimizer.step()
    assert sign * (loss() - before) > 1e-3


def test_a_resumed_run_ends_where_a_whole_one_does(tmp_path):
    options = ["gan_ring", "--model.steps_per_epoch=10", "--trainer.limit_val_batches=0"]
    whole = train(tmp_path / "whole", *options, "--trainer.max_epochs=2")
    train(tmp_path, *options, "--trainer.max_epochs=1")
    saved = torch.load(tmp_path / "checkpoints/last.ckpt", weights_only=True)
    assert any(name.startswith("loss.cost.") for name in saved["state_dict"])
    resumed = train(tmp_path, *options, "--trainer.max_epochs=2", "--ckpt_path=last")
    assert resumed.trainer.ckpt_path.endswith("last.ckpt")
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict())


def test_coverage_counts_only_modes_with_their_share():
    ring = Ring()
    assert ring.scores(ring.training[:400])["modes"] == 8
    collapsed = torch.cat([ring.centres[:2].repeat(40, 1), ring.centres[2:3], torch.zeros(19, 2)])
    scores = ring.scores(collapsed)
    assert (scores["modes"], scores["on_mode"]) == (2, pytest.approx(0.81))


def test_real_digits_cover_all_ten_and_their_mean_none():
    digits = Digits()
    assert digits.scores(digits.held_out)["modes"] == 10
    assert digits.scores(digits.training.mean(0, True))["modes"] == 0
