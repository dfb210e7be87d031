"""Draws registration.png beside this file, by the recipe in scans.md: python -m docs.images.registration SCAN"""

import re
import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure

from examples.parts.panels import facing, frame_around, panel, scatter
from fdiv_ot import data

POINTS, OUTLIERS = 2700, 300

torch.manual_seed(0)
recipes: dict = {}
for block in re.findall(r"^```python\n(.*?)^```", Path("docs/scans.md").read_text(), re.S | re.M)[:2]:
    exec(block, recipes)

scan = data.load_points(sys.argv[1]).double()
(scan,) = facing([scan - scan.mean(0)], [scan], "y")
(low, high), across = scan.aminmax(dim=0), scan[:, 0]
views = scan[across < across.quantile(0.7)], scan[across > across.quantile(0.3)]
x, y = (
    torch.cat([view[torch.randperm(len(view))[:POINTS]], low + (high - low) * torch.rand(OUTLIERS, 3)])
    for view in views
)
turn = torch.linalg.matrix_exp(torch.tensor([[0, -1, 0], [1, 0, 0], [0, 0, 0]]) * torch.tensor(25.0).deg2rad()).double()
x = x @ turn.T
rotation, shift = recipes["register"](x, y, overlap=0.5)
error = (((rotation @ turn).trace() - 1) / 2).clamp_max(1).acos().rad2deg()

figure, frame = Figure((10, 4.6), layout="compressed"), frame_around([x, y])
titles = "Two views with outliers, turned by 25°", f"After registration, {error:.1f}° off"
for place, (title, moved) in enumerate(zip(titles, (x, x @ rotation.T + shift), strict=True), 1):
    axes = panel(figure, (1, 2, place), frame, title)
    scatter(axes, y, "tab:orange")
    scatter(axes, moved, "tab:blue")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
