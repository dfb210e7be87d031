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

CONFIG = Path(__file__).parents[2] / "configs" / "matching.yaml"
SMALL = ["--data.train_pairs=200", "--data.held_out_pairs=32"]


def command(name, folder, *options):
    where = [f"--trainer.default_root_dir={folder}", "--trainer.accelerator=cpu"]
    return main([name, f"--config={CONFIG}", "--trainer.enable_progress_bar=false", *where, *SMALL, *options])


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
