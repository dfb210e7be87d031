"""The matching example has true labels and right metrics, learns, and resumes."""

import csv
import math
from pathlib import Path

import pytest
import torch

from examples.matching import Matching, main
from examples.parts import matching_report as report
from examples.parts.matching_baseline import DualSoftmax
from examples.parts.matching_pairs import Views
from fdiv_ot import data

pytestmark = pytest.mark.slow

CONFIGS = Path(__file__).parents[2] / "configs"
SMALL = ["--data.train_pairs=200", "--data.held_out_pairs=32"]


def command(name, folder, *options, config="matching_sparse.yaml"):
    where = [f"--trainer.default_root_dir={folder}", "--trainer.accelerator=cpu"]
    settings = [f"--config={CONFIGS / config}"] if config else []
    return main([name, *settings, "--trainer.enable_progress_bar=false", *where, *SMALL, *options])


def true_result(pair):
    (rows,) = (pair.target >= 0).nonzero().T
    return report.Result(pair, rows, pair.target[rows], torch.ones(len(rows)))


def test_learns_logs_and_resumes(tmp_path):
    untrained = command("validate", tmp_path / "untrained").trainer.callback_metrics
    first = command("fit", tmp_path, "--trainer.max_epochs=2")
    saved = torch.load(tmp_path / "checkpoints" / "last.ckpt", weights_only=True)
    assert saved["global_step"] == 50
    torch.testing.assert_close(saved["state_dict"], first.model.state_dict())

    trained = command("fit", tmp_path, "--trainer.max_epochs=3", "--ckpt_path=last").trainer.callback_metrics
    for name in ("fdiv", "dual_softmax"):
        assert trained[f"{name}/precision"] > untrained[f"{name}/precision"] + 0.08
        assert trained[f"{name}/recall"] > 0.1
        assert trained[f"{name}/within_5_degrees"] > untrained[f"{name}/within_5_degrees"]
    with (tmp_path / "logs" / "version_1" / "metrics.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["loss"]]
    assert [int(row["step"]) for row in rows] == [59, 69]
    assert all(float(row["marginal_error"]) < 1e-3 and float(row["sparsity"]) > 0.5 for row in rows)
    assert (tmp_path / "matches.png").stat().st_size > 10_000


def test_untuned_checkpoint_scores_the_same_under_a_tuned_config(tmp_path):
    few = ["--data.train_pairs=80", "--data.held_out_pairs=8", "--model.learning_rate=1e-5"]
    expected = command("fit", tmp_path, "--trainer.max_epochs=1", *few, config=None).trainer.callback_metrics
    path = tmp_path / "checkpoints" / "last.ckpt"
    saved = torch.load(path, weights_only=True)
    names = ("divergence", "epsilon", "dustbin", "width", "neighbours", "learning_rate", "decay")
    torch.save(saved | {"hyper_parameters": {name: saved["hyper_parameters"][name] for name in names}}, path)
    for where in (path, "last"):
        run = command("validate", tmp_path, f"--ckpt_path={where}", *few, config="matching.yaml")
        for name in ("fdiv/recall", "fdiv/precision", "dual_softmax/recall", "dual_softmax/precision"):
            assert run.trainer.callback_metrics[name] == expected[name] > 0


def test_squared_error_is_added_for_each_point():
    model = Matching(dustbin=0.0, squared_error=10.0)
    scores, target = torch.tensor([[[0.5, 0.2, -1.0], [-1.0, 0.3, -1.0]]]), torch.tensor([[0, -1]])
    for matcher in (model.layer, model.baseline):
        error = (matcher(scores) - torch.tensor([[1, 0, 0], [0, 0, 0]])).square().sum() / 5
        torch.testing.assert_close(model.loss(matcher, scores, target), matcher.loss(scores, target) + 10 * error)


@pytest.mark.parametrize(
    "name", ["squared_error", "temperature", "threshold", "baseline_temperature", "baseline_threshold"]
)
@pytest.mark.parametrize("value", [-1.0, math.inf, math.nan])
def test_bad_settings_are_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} is {value}"):
        Matching(**{name: value})


def test_true_matches_give_the_true_rotation():
    views = Views(noise=0.0)
    for pair in map(views.pair, range(8)):
        result = true_result(pair)
        rotation, shift = result.motion()
        assert 64 <= len(result.rows) == len(result.columns.unique()) <= 96 < len(pair.x)
        torch.testing.assert_close(rotation, pair.rotation, rtol=0, atol=1e-4)
        moved = pair.x[result.rows] @ rotation.T + shift
        torch.testing.assert_close(moved, pair.y[result.columns], rtol=0, atol=1e-4)


def test_held_out_pairs_are_not_trained_on():
    views = Views(train_pairs=16, held_out_pairs=16, batch_size=16)
    (train,), (held_out,) = views.train_dataloader(), views.val_dataloader()
    assert torch.cdist(train.rotation.flatten(1), held_out.rotation.flatten(1)).min() > 1e-2


def test_summary_counts_wrong_and_missed_matches():
    pair, rows, columns, confidence = true_result(Views(noise=0.0).pair(0))
    spoiled = torch.cat([columns[:30], columns[30:40].roll(1)])
    figures = report.summary([report.Result(pair, rows[:40], spoiled, confidence[:40])])
    assert (figures["precision"], figures["recall"]) == (0.75, 30 / len(rows))
    assert figures["f1"] == pytest.approx(2 / (1 / 0.75 + len(rows) / 30))
    assert figures["refined_error"] < 0.1 < figures["rotation_error"]


def test_without_matches_the_error_is_the_whole_rotation():
    pair, *parts = true_result(Views().pair(0))
    nothing = report.Result(pair, *(part[:0] for part in parts))
    figures = report.summary([nothing])
    assert figures["precision"] == figures["recall"] == 0
    angle = math.degrees(math.acos((pair.rotation.trace() - 1) / 2))
    assert figures["rotation_error"] == pytest.approx(angle, abs=0.01)


def test_procrustes_never_reflects():
    x = data.sample_shape("helix", 50)
    assert torch.det(report.procrustes(x, -x, torch.ones(50))[0]) == pytest.approx(1, abs=1e-5)


def test_dual_softmax():
    baseline, scores = DualSoftmax(0.0), torch.tensor([[[1.0, 6.0], [0.5, 0.25]]]).log()
    pairs, confidence = baseline.matches(scores)
    assert pairs.tolist() == [[0, 0, 1]]
    assert confidence.item() == pytest.approx(6 / 8 * 6 / 7.25)
    assert baseline(scores)[0, 0, 1].item() == pytest.approx(math.sqrt(6 / 8 * 6 / 7.25))
    assert [len(baseline.matches(scores, threshold=least)[0]) for least in (0.6, 0.65)] == [1, 0]
    expected = -math.log(6 / 8 * 1 / 1.75 * 1 / 2.5 * 6 / 7.25) / 4
    assert baseline.loss(scores, torch.tensor([[1, -1]])).item() == pytest.approx(expected)


def test_scores_ignore_rigid_motion():
    torch.manual_seed(0)
    scorer, (x, y, _, rotation) = Matching().scorers["fdiv"].double(), Views().pair(0)
    x, y, rotation = x[None].double(), y[None].double(), torch.linalg.qr(rotation.double()).Q
    torch.testing.assert_close(scorer(x @ rotation + 1, y), scorer(x, y))


def test_users_files(tmp_path):
    path = tmp_path / "scan.csv"
    data.save_points(path, 1000 * data.sample_shape("knot", 300) + 5000)
    assert 0.4 < Views([str(path)]).pair(0).x.abs().max() < 0.7
    with pytest.raises(ValueError, match=r"scan.csv has 300 .* lower data.points"):
        Views([str(path)], points=400)
