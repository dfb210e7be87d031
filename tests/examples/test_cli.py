"""Mistakes end in one line, and the released module paths can still be imported."""

import pickle
from functools import partial
from importlib import import_module

import pytest

from examples import matching
from examples.autoencoder import Autoencoders
from examples.fit import Fit
from examples.gan import GAN
from examples.parts.cli import run
from examples.parts.populations import Ring
from examples.parts.shapes import Shapes
from tests.support import ROOT

pytestmark = pytest.mark.slow

TRAINERS = {
    "fit": lambda args: run(Fit, args=args),
    "gan_ring": lambda args: run(GAN, args=args),
    "autoencoder": lambda args: run(Autoencoders, Shapes, args),
    "matching": matching.main,
}
RELEASED = {
    "clouds": "SIDES load_cloud padded",
    "common": "TRAINER_DEFAULTS EXPECTED_WARNINGS ExampleCLI run output_path step_generator is_logged_step "
    "log_solution logged_loss",
    "flow": "MAX_POINTS MAX_FRAMES SNAPSHOTS Flow",
    "matching_baseline": "DualSoftmax",
    "matching_pairs": "Pair Views",
    "matching_report": "Result split summary picture",
    "panels": "GREY frame_around panel scatter",
    "populations": "COVERED_SHARE Population Ring Digits",
    "scores": "squared_distances exact_ot chamfer",
    "shapes": "POOL_POINTS STRETCH TILT Shapes",
}


@pytest.fixture
def as_a_command(monkeypatch):
    def typed(trainer, args):
        monkeypatch.setattr("sys.argv", ["trainer", *args])
        return trainer(None)

    for name, trainer in TRAINERS.items():
        monkeypatch.setitem(TRAINERS, name, partial(typed, trainer))


def start(config, folder, *options):
    files = [f"--config={ROOT}/configs/{config}.yaml", f"--trainer.default_root_dir={folder}"]
    return TRAINERS[config](["fit", *files, *options])


@pytest.mark.parametrize(
    ("config", "option", "cause"),
    [
        ("fit", "--model.targets=[lost.ply]", "'lost.ply' is neither a file"),
        (
            "fit",
            "--model.loss.epsilon=small",
            "--model.loss.epsilon: Expected one of float, torch.Tensor, null. Got value: small",
        ),
        ("fit", "--ckpt_path=lost.ckpt", "lost.ckpt"),
        ("fit", f"--ckpt_path={__file__}", "is not a checkpoint"),
        ("gan_ring", "--model.widht=3", "--model.widht"),
        ("autoencoder", "--config=lost.yaml", "lost.yaml"),
        ("matching", "--data.files=[lost.ply]", "lost.ply"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, capsys, config, option, cause, as_a_command):
    with pytest.raises(SystemExit, match="2"):
        start(config, tmp_path, option)
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ") and cause in line


def test_a_caller_from_code_gets_the_error_itself(tmp_path):
    with pytest.raises(ValueError, match="lost.ply"):
        start("fit", tmp_path, "--model.targets=[lost.ply]")


def test_the_traceback_can_be_had(tmp_path, monkeypatch, as_a_command):
    monkeypatch.setenv("JSONARGPARSE_DEBUG", "true")
    with pytest.raises(ValueError, match="lost.ply"):
        start("fit", tmp_path, "--model.targets=[lost.ply]")


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_path_gives_the_same_module_with_its_names(name):
    module = import_module(f"examples.{name}")
    assert module is import_module(f"examples.parts.{name}")
    assert set(RELEASED[name].split()) <= vars(module).keys()


def test_a_released_path_serves_in_a_config_and_in_a_pickle(tmp_path):
    config = tmp_path / "released.yaml"
    config.write_text("model: {population: {class_path: examples.populations.Ring, init_args: {modes: 3}}}")
    cli = start("gan_ring", tmp_path, f"--config={config}", "--trainer.max_epochs=0", "--trainer.limit_val_batches=0")
    assert type(cli.model.population) is Ring and cli.model.population.modes == 3
    assert pickle.loads(b"cexamples.populations\nRing\n.") is Ring
