"""Lightning starts the second process by running the first one's script again: this file."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from examples.fit import Fit
from examples.gan import GAN
from examples.parts.common import run, step_generator
from examples.parts.scores import exact_ot

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
RUNS = {
    "fit": (Fit, "--model.points=150", "--model.step_size=0.3", "--model.steps_per_epoch=10"),
    "gan_ring": (GAN, "--model.width=64", "--model.steps_per_epoch=40"),
}


def train_on_this_rank(folder):
    for config, (model_class, *options) in RUNS.items():
        trainer = ["--trainer.strategy=ddp", "--trainer.devices=2", "--trainer.max_epochs=2"]
        files = [f"--config={ROOT}/configs/{config}.yaml", f"--trainer.default_root_dir={folder / config}"]
        model = run(model_class, args=["fit", *files, *trainer, *options, "--model.batch_size=64"]).model
        if model_class is Fit:
            start, end, target = model.flow.frames[0], model.cloud, model.targets[0]
        else:
            untrained = GAN(type(model.loss)(), model.population)
            start, end = (gan.sample(200, torch.Generator()) for gan in (untrained, model))
            target = model.population.held_out
        report = {
            "processes": model.trainer.world_size,
            "weights": model.state_dict(),
            "seed": step_generator(model).initial_seed(),
            "remaining": exact_ot(end, target) / exact_ot(start, target),
        }
        torch.save(report, folder / config / f"rank{model.global_rank}.pt")
        model.trainer.strategy.barrier()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ddp")
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    environment = os.environ | loopback | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    subprocess.run([sys.executable, __file__, folder], env=environment, cwd=folder, check=True, timeout=600)
    return folder


@pytest.mark.parametrize(("config", "picture"), [("fit", "fit.png"), ("gan_ring", "samples.png")])
def test_two_processes_draw_different_batches_and_learn_one_model(folder, config, picture):
    first, second = (torch.load(folder / config / f"rank{rank}.pt", weights_only=True) for rank in (0, 1))
    assert first["processes"] == second["processes"] == 2
    assert first["seed"] != second["seed"]
    assert first["remaining"] < 0.25
    torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
    saved = torch.load(folder / config / "checkpoints/last.ckpt", weights_only=True)
    torch.testing.assert_close(saved["state_dict"], first["weights"], rtol=0, atol=0)
    assert (folder / config / picture).is_file()


if __name__ == "__main__":
    train_on_this_rank(Path(sys.argv[1]))
