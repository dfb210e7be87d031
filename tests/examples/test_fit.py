import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from examples.fit import Fit
from examples.parts.common import run
from examples.parts.flow import MAX_FRAMES, Flow
from examples.parts.scores import exact_ot
from examples.parts.verdict import judge
from fdiv_ot import FDivSinkhornLoss, data

pytestmark = pytest.mark.slow

CONFIGS = Path(__file__).parents[2] / "configs"


def train(folder, *options, config="fit"):
    brief = ["--model.points=150", "--model.steps_per_epoch=5", "--model.step_size=0.5"]
    trainer = [f"--trainer.default_root_dir={folder}", "--trainer.max_epochs=2"]
    return run(Fit, args=["fit", f"--config={CONFIGS / config}.yaml", *brief, *trainer, *options]).model


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    return folder, train(folder)


def test_the_saved_cloud_lies_on_the_target(demo):
    folder, model = demo
    fitted, target = data.load_points(folder / "cloud.csv"), model.targets[0]
    assert exact_ot(fitted, target) < 0.03 * exact_ot(model.flow.frames[0], target)


def test_pictures_and_log(demo):
    folder, _ = demo
    with Image.open(folder / "flow.gif") as animation, Image.open(folder / "fit.png") as picture:
        assert animation.n_frames == 11
        assert picture.convert("L").getextrema()[0] < 128
    rows = list(csv.DictReader((folder / "logs/version_0/metrics.csv").read_text().splitlines()))
    assert [row["step"] for row in rows] == ["4", "9"]
    assert float(rows[1]["loss"]) < float(rows[0]["loss"])
    assert all(float(row["marginal_error"]) <= 1e-3 and 0.8 < float(row["sparsity"]) < 1 for row in rows)


def test_a_resumed_run_ends_where_a_whole_one_does(tmp_path):
    options = ["--model.batch_size=60", "--model.loss.warm_start=false"]
    whole = train(tmp_path / "whole", *options)
    train(tmp_path, *options, "--trainer.max_epochs=1")
    assert torch.load(tmp_path / "checkpoints/last.ckpt", weights_only=True)["global_step"] == 5
    resumed = train(tmp_path, *options, "--ckpt_path=last")
    assert resumed.trainer.ckpt_path.endswith("last.ckpt")
    torch.testing.assert_close(resumed.cloud, whole.cloud)
    torch.testing.assert_close(resumed.flow.frames, whole.flow.frames)


def test_the_barycentre_of_shifted_files_lies_at_their_weighted_mean(tmp_path):
    """The files differ in size and lie as far from the origin as survey coordinates do."""
    knot = data.sample_shape("knot", 60).double() + 5e6
    shift = torch.tensor([4.0, 0.0, -2.0])
    data.save_points(tmp_path / "near.csv", knot)
    data.save_points(tmp_path / "far.npy", knot.repeat(2, 1) + shift)
    targets = f"--model.targets=[{tmp_path / 'near.csv'}, {tmp_path / 'far.npy'}]"
    train(tmp_path, targets, "--model.weights=[3, 1]", "--model.points=120", config="barycentre")
    fitted = data.load_points(tmp_path / "cloud.ply", dtype=torch.float64)
    assert exact_ot(fitted - 5e6, knot - 5e6 + shift / 4) < 2e-3


def test_kl_fits_with_a_nearly_dense_plan(tmp_path):
    options = ["--model.loss.divergence=kl", "--model.loss.backend=torch", "--model.loss.epsilon=0.02"]
    model = train(tmp_path, *options)
    assert exact_ot(model.cloud, model.targets[0]) < 0.1 * exact_ot(model.flow.frames[0], model.targets[0])
    assert model.trainer.callback_metrics["sparsity"] < 0.1


def inked(path):
    """The height and width of what is drawn in the last panel, below its title, as shares of the panel."""
    with Image.open(path) as picture:
        ink = np.asarray(picture.convert("L"))[40:-30, -300:] < 235
    return [np.ptp(places) / 300 for places in ink.nonzero()]


def test_a_mesh_with_y_up_and_outliers_stands_upright_and_fills_its_panel(tmp_path):
    post = torch.rand(500, 3) * torch.tensor([0.3, 1, 0.3])
    cloud = torch.cat([post, 100 * torch.randn(10, 3)])
    Flow(cloud, [cloud], up="y").save_picture(tmp_path / "fit.png")
    height, width = inked(tmp_path / "fit.png")
    assert height > 0.8 and 0.25 < width < 0.5


def test_different_sizes_are_reported_and_normalise_matches_them(tmp_path, capsys):
    knot = data.sample_shape("knot", 150).double()
    data.save_points(tmp_path / "large.npy", 150 * knot + 1000)
    data.save_points(tmp_path / "small.npy", knot)
    options = [f"--model.source={tmp_path}/large.npy", f"--model.targets=[{tmp_path}/small.npy]"]
    options.append("--trainer.max_steps=2")
    model, said = train(tmp_path, *options), capsys.readouterr().out
    assert "large.npy is 150 times the size of" in said and "has NOT settled" in said
    scores = json.loads((tmp_path / "scores.json").read_text())
    assert scores["distances"] == pytest.approx([(2 * exact_ot(model.cloud, knot)) ** 0.5], rel=0.03)
    assert (scores["step"], scores["settled"]) == (2, False)

    model, said = train(tmp_path, *options, "--model.normalise=true"), capsys.readouterr().out
    assert "times the size" not in said and "has settled" in said
    assert exact_ot(data.load_points(tmp_path / "cloud.csv"), knot) < 1e-5


@pytest.mark.parametrize(("step_size", "settled"), [(0.3, True), (0.02, False), (1e-5, False)])
def test_a_fit_has_settled_once_it_has_slowed_to_a_stop(step_size, settled):
    end, target = data.sample_pair("moons", 50)
    frames = {step: end + (1 - step_size) ** step for step in range(41)}
    assert judge(frames[40], [target], frames).settled == settled


@pytest.mark.filterwarnings("ignore::fdiv_ot.ConvergenceWarning")
def test_a_diverged_fit_is_not_called_settled():
    cloud, target = data.sample_pair("moons", 50)
    with pytest.raises(ValueError, match="diverged. Lower step_size"):
        judge(cloud * torch.inf, [target], {0: cloud, 1: cloud})


def test_a_long_flow_keeps_few_frames_among_them_its_ends():
    cloud = torch.zeros(3, 2)
    flow = Flow(cloud, [cloud])
    for step in range(1, 501):
        flow.record(step, cloud)
    assert len(flow.frames) == MAX_FRAMES
    assert {0, 1, 500} <= flow.frames.keys()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": []}, "targets is empty"),
        ({"targets": ["moons"]}, "'moons' is neither a file nor a generated cloud"),
        ({"targets": ["torus"], "source": "moons:source"}, "torus is 3-D, moons:source is 2-D"),
        ({"targets": ["torus", "cube"], "weights": [1]}, "Give 2 non-negative numbers"),
        ({"targets": ["torus", "cube"], "weights": [2, -1]}, "Give 2 non-negative numbers"),
        ({"targets": ["torus"], "result": "cloud.obj"}, "result"),
        ({"targets": ["torus"], "up": "w"}, "up is 'w'"),
        ({"targets": ["torus"], "step_size": 0}, "step_size is 0"),
        ({"targets": ["torus"], "batch_size": 0}, "batch_size"),
    ],
)
def test_bad_options_are_refused_before_training(options, message):
    with pytest.raises(ValueError, match=message):
        Fit(FDivSinkhornLoss(), points=10, **options)
