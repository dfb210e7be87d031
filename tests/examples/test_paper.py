"""The paper's experiments give the right numbers, resume, and keep users' text as text."""

import csv
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import ot
import pytest
import torch
import yaml
from PIL import Image

from examples.paper import experiments, table
from examples.paper.__main__ import main
from examples.paper.experiments import Experiments
from examples.paper.solvers import Problem, ours, paper_loop
from examples.paper.study import Study
from fdiv_ot import fdiv_sinkhorn_loss

pytestmark = pytest.mark.slow

CONFIGS = Path(__file__).parents[2] / "configs"
SMALL = {
    "pairs": ["crescents"],
    "sizes": [40],
    "divergences": ["chi2", "kl"],
    "epsilons": [1e-1, 1e-3, 1e-8],
    "max_iterations": 500,
    "push_iterations": 40,
    "taus": [1e-3, 1e-5, 1e-7],
    "tau_epsilons": {"kl": 3e-3},
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A study that the command line has finished."""
    output = tmp_path_factory.mktemp("paper")
    options = [f"--{name}={yaml.safe_dump(value, default_flow_style=True)}" for name, value in SMALL.items()]
    options = [option.removesuffix("...\n").strip() for option in options]
    main(["--config", str(CONFIGS / "paper_quick.yaml"), "--output", str(output), *options])
    return Study(output, **SMALL)


@pytest.fixture(scope="module")
def problem():
    return Problem(*Study().clouds("moons", 30, 0))


def find(rows, divergence, epsilon):
    (row,) = (row for row in rows if (row["divergence"], row["epsilon"]) == (divergence, epsilon))
    return row


def test_loop_matches_a_textbook_sinkhorn(problem):
    kernel, u = (-problem.cost / 0.01).exp(), torch.ones(30, dtype=torch.float64)
    for _ in range(5):
        v = 1 / (30 * kernel.T @ u)
        u = 1 / (30 * kernel @ v)
    plan, run = u[:, None] * kernel * v, paper_loop(problem, "kl", 0.01, 1e-12, 5)
    assert (run.iterations, run.met_rule) == (5, False)
    torch.testing.assert_close(run.plan, plan, rtol=1e-8, atol=0)
    assert run.figures()["marginal_error"] == pytest.approx(float((plan.sum(0) - 1 / 30).abs().sum()))
    assert run.figures()["cost"] == pytest.approx(float((plan * problem.cost).sum()))
    assert run.figures()["exact_cost"] == pytest.approx(ot.emd2([], [], problem.cost.numpy()))


def test_push_is_a_step_down_the_gradient_of_the_loss(problem):
    x = problem.x.clone().requires_grad_()
    fdiv_sinkhorn_loss(x, problem.y, epsilon=1e-3).backward()
    pushed = ours(problem, "chi2", 1e-3, 1e-3).pushed()
    torch.testing.assert_close(pushed, x.detach() - 30 * x.grad, rtol=0, atol=1e-4)


def test_sweep(study):
    paper, solved = (table.read(study.output / f"sweep_{name}.csv") for name in ("paper", "ours"))
    assert len(paper) == len(solved) == 6
    assert all(row["marginal_error"] < 1.1 * study.tol and row["seconds"] > 0 for row in solved)
    for name in study.divergences:
        assert find(paper, name, 1e-3)["cost"] == pytest.approx(find(solved, name, 1e-3)["cost"], rel=5e-3)
        assert find(solved, name, 1e-8)["cost"] == pytest.approx(solved[0]["exact_cost"], rel=2e-3)
    assert find(solved, "chi2", 1e-3)["nonzeros"] < 0.5 < find(solved, "kl", 1e-3)["nonzeros"]
    too_early = find(paper, "kl", 1e-8)
    assert too_early["met_rule"] and too_early["marginal_error"] > 0.2


def test_push_tunes_epsilon_to_the_iterations(study):
    rows = table.read(study.output / "push.csv")
    assert [row["divergence"] for row in rows] == study.divergences
    for row in rows:
        run = Experiments(study).loop(row | {"max_iterations": 1000})
        assert 38 <= run.iterations == row["iterations"] <= 40
        assert 0 < row["bias"] < 0.3 * (2 * row["exact_cost"]) ** 0.5


def test_marginal_error_falls_with_tau(study):
    first, second, third = (row["marginal_error"] for row in table.read(study.output / "tolerance.csv"))
    assert first > 10 * second > 100 * third


def test_figures_are_drawn(study):
    for name in ("sweep_crescents", "push", "tolerance"):
        with Image.open(study.output / f"{name}.png") as image:
            assert np.asarray(image.convert("L")).std() > 10


def test_resumes_after_a_cut_and_reruns_what_a_setting_changes(study, tmp_path, monkeypatch):
    study = replace(study, output=shutil.copytree(study.output, tmp_path / "copy"))
    path, calls = study.output / "sweep_paper.csv", []
    before = table.read(path)
    path.write_bytes(path.read_bytes()[:-9])
    monkeypatch.setattr(experiments, "paper_loop", lambda *given: calls.append(given) or paper_loop(*given))
    rows = Experiments(study).sweep("paper")
    assert len(calls) == 1
    assert rows == table.read(path) and rows[:-1] == before[:-1]
    assert rows[-1]["marginal_error"] == pytest.approx(before[-1]["marginal_error"])
    assert len(Experiments(replace(study, tau=1e-2)).sweep("paper")) == 6
    assert len(calls) == 7 and len(table.read(path)) == 12


@pytest.mark.parametrize("text", ["=1+1", "-a", "@a", "\t=a", "007", "1e3", "'a", "nan", 'é, "b"\nc', ""])
def test_text_stays_text(tmp_path, text):
    path = tmp_path / "table.csv"
    table.complete(path, [{"pair": text}], lambda case: {"cost": -1.5})
    assert table.complete(path, [{"pair": text}], pytest.fail) == [{"pair": text, "cost": -1.5}]
    with path.open(encoding="utf-8", newline="") as file:
        (row,) = csv.DictReader(file)
    assert row == {"pair": text if text[:1].isalpha() else f"'{text}", "cost": "-1.5"}


@pytest.mark.parametrize("content", ['"other"\n1\n', "pair,cost\nmoons,1\n"])
def test_a_foreign_table_is_refused_and_kept(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_text(content)
    with pytest.raises(ValueError, match="table.csv"):
        table.complete(path, [{"pair": "moons"}], pytest.fail)
    assert path.read_text() == content


@pytest.mark.parametrize(("pair", "stem"), [("moons", "moon"), ("007", "007")])
def test_clouds_come_from_images(tmp_path, pair, stem):
    left = np.tile(np.where(np.arange(20) < 5, 0, 255).astype(np.uint8), (20, 1))
    Image.fromarray(left).save(tmp_path / f"{stem}_a.png")
    Image.fromarray(left[:, ::-1]).save(tmp_path / f"{stem}_b.png")
    x, y = Study(images=tmp_path, pairs=[pair]).clouds(pair, 50, 0)
    assert x[:, 0].max() < 0.3 and y[:, 0].min() > 0.7


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--images=nowhere", "crescent_a.png"),
        ("--pairs=[suns]", "suns"),
        ("--divergences=[tv]", "'tv' is unknown"),
        ("--epsilons=[0]", "epsilons must be positive"),
        ("--sizes=many", "--sizes: Expected a list"),
        ("--seeds=[]", "seeds is empty"),
    ],
)
def test_bad_options_stop_before_any_work(tmp_path, capsys, option, cause):
    with pytest.raises(SystemExit, match="2"):
        main([f"--output={tmp_path}", option])
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not list(tmp_path.iterdir())


def test_full_config_is_the_papers_grid():
    study = Study(**yaml.safe_load((CONFIGS / "paper_full.yaml").read_text()))
    assert [len(set(axis)) for axis in (study.pairs, study.seeds, study.divergences)] == [4, 5, 8]
    assert study.sizes == [500, 1000, 2000, 5000]
    assert study.epsilons == pytest.approx(np.logspace(-1, -8, 8))
    assert (study.tau, study.push_iterations) == (1e-6, 200)
