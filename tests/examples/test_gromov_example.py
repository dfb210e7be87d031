import json
from pathlib import Path

import pytest
import torch

from examples.gromov import GromovFit
from examples.parts.common import run
from fdiv_ot import data

pytestmark = pytest.mark.slow

CONFIG = Path(__file__).parents[2] / "configs" / "gromov.yaml"


@pytest.mark.parametrize(("target", "dimension"), [("moons:target", 3), ("knot", 3)])
def test_the_fitted_cloud_has_the_targets_distances(target, dimension, tmp_path):
    options = [f"--model.target={target}", f"--model.dimension={dimension}", "--model.points=120"]
    model = run(GromovFit, args=["fit", f"--config={CONFIG}", *options, f"--trainer.default_root_dir={tmp_path}"]).model
    clouds = data.load_points(tmp_path / "cloud.csv").double(), model.size * model.target
    fitted, wanted = (torch.pdist(cloud).sort().values for cloud in clouds)
    assert (fitted - wanted).abs().mean() < 0.05 * wanted.mean()
    scores = json.loads((tmp_path / "scores.json").read_text())
    assert scores["energy"] < 0.02 * scores["first_energy"] and (tmp_path / "gromov.png").stat().st_size > 10_000
