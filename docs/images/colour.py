"""Draws colour.jpg beside this file: python docs/images/colour.py

The photographs ship with scikit-learn. They are by danielbuechele and vultilion on Flickr, under CC BY 2.0.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_images

from fdiv_ot import solve

PIXELS = 100_000

torch.manual_seed(0)
temple, flower = (torch.tensor(image) / 255 for image in load_sample_images().images)
x, y = (image.flatten(0, 1)[torch.randperm(427 * 640)[:PIXELS]] for image in (temple, flower))
recoloured = solve(x, y).barycentric_map(temple.flatten(0, 1)).view_as(temple).clamp(0, 1)

panels = {"A photograph": temple, "The colours to give it": flower, "Its pixels, transported to them": recoloured}
figure = Figure((12, 2.95), layout="compressed")
for axes, (title, image) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
    axes.imshow(image.numpy())
    axes.set_title(title, fontsize=14)
    axes.set_axis_off()
figure.savefig(Path(__file__).with_suffix(".jpg"), dpi=130, pil_kwargs={"quality": 85, "optimize": True})
