import csv
import json
from pathlib import Path

import pytest
import torch
from PIL import Image
from scipy.optimize import linear_sum_assignment

from examples.autoencoder import Autoencoders, PointNetAutoencoder
from examples.parts.clouds import padded
from examples.parts.common import run
from examples.parts.scores import chamfer, exact_ot
from examples.parts.shapes import Shapes
from fdiv_ot import data

pytestmark = pytest.mark.slow

CONFIG = Path(__file__).parents[2] / "configs/autoencoder.yaml"
BRIEF = [
    "--model.points=48",
    "--model.width=32",
    "--model.learning_rate=0.005",
    "--data.shapes=[torus, cylinder]",
    "--data.training_clouds=160",
    "--data.held_out_clouds=4",
    "--data.min_points=32",
    "--data.max_points=64",
    "--data.batch_size=8",
    "--trainer.check_val_every_n_epoch=1",
]


def train(folder, *options):
    arguments = ["fit", f"--config={CONFIG}", f"--trainer.default_root_dir={folder}", *BRIEF, *options]
    return run(Autoencoders, Shapes, arguments)


def test_both_models_learn_and_go_on_after_a_resume(tmp_path):
    first = train(tmp_path, "--trainer.max_epochs=1").trainer.callback_metrics
    cli = train(tmp_path, "--trainer.max_epochs=4", "--ckpt_path=last")
    last, held_out = cli.trainer.callback_metrics, cli.datamodule.held_out
    collapsed = sum(exact_ot(cloud.mean(0, True), cloud) for cloud in held_out) / len(held_out)
    for name in ("ot_model/exact_ot", "chamfer_model/exact_ot"):
        assert last[name] < min(first[name], collapsed / 4)
    assert last["marginal_error"] <= 1e-3 and 0.5 < last["sparsity"] < 1
    rows = csv.DictReader((tmp_path / "logs/version_1/metrics.csv").read_text().splitlines())
    assert {row["epoch"] for row in rows} == {"1", "2", "3"}
    assert torch.load(tmp_path / "checkpoints/last.ckpt", weights_only=True)["global_step"] == 80
    with Image.open(tmp_path / "autoencoder.png") as picture:
        assert picture.convert("L").getextrema()[0] < 128


@pytest.mark.parametrize(
    ("options", "step"),
    [(["--trainer.max_epochs=1", "--trainer.check_val_every_n_epoch=4"], 2), (["--trainer.max_steps=3"], 3)],
)
def test_a_short_run_ends_with_its_picture_and_its_final_scores(tmp_path, capsys, options, step):
    tiny = "--data.training_clouds=16", "--data.held_out_clouds=2", "--trainer.log_every_n_steps=1"
    cli = train(tmp_path, *tiny, *options)
    scores, held_out = json.loads((tmp_path / "scores.json").read_text()), cli.datamodule.held_out
    decoded = cli.model.eval().models["ot"](*padded(held_out))
    assert scores["ot_model/exact_ot"] == pytest.approx(sum(map(exact_ot, decoded, held_out)) / 2, rel=1e-4)
    assert scores["step"] == step and "loss" not in scores
    assert "held-out ot_model/exact_ot" in capsys.readouterr().out
    assert (tmp_path / "autoencoder.png").is_file()


def test_padding_changes_neither_the_output_nor_chamfer():
    clouds = [data.sample_shape("sphere", n) + 1 for n in (5, 30)]
    (batch, mask), model = padded(clouds), PointNetAutoencoder(12, 8).eval()
    decoded = model(batch, mask)
    torch.testing.assert_close(decoded[:1], model(*padded(clouds[:1])))
    distances = torch.cdist(decoded[0], clouds[0]).square()
    expected = distances.amin(0).mean() + distances.amin(1).mean()
    torch.testing.assert_close(chamfer(decoded, batch, mask)[0], expected)


def test_exact_ot_is_the_best_assignment():
    x, y = data.sample_pair("moons", 30)
    cost = torch.cdist(x.double(), y.double()).square().numpy() / 2
    assert exact_ot(x, y) == pytest.approx(cost[linear_sum_assignment(cost)].mean())


def test_shapes_come_from_files_ragged_and_at_unit_scale(tmp_path):
    outliers = torch.zeros(3, 3)
    data.save_points(tmp_path / "scan.xyz", torch.cat([100 * data.sample_shape("cube", 300) + 1000, outliers]))
    shapes = Shapes((str(tmp_path / "scan.xyz"),), training_clouds=16, held_out_clouds=2)
    clouds, mask = next(iter(shapes.train_dataloader()))
    assert len(mask.sum(1).unique()) > 1
    assert 0.3 < clouds.abs().max() < 1.1 and clouds[0, mask[0]].std(0).min() > 0.15
    with pytest.raises(ValueError, match="moons:source is not a 3-D shape"):
        Shapes(("moons:source",))
