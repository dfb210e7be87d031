"""Search for measures whose debiased objective is negative: `python -m tests.positivity`.

Random pairs of four-point measures on a line, at ε = 1, descend the loss in their points and weights.
"""

import torch

from fdiv_ot import fdiv_sinkhorn_loss
from tests.support import DIVERGENCES

STARTS = 256
STEPS = 40


def lowest(divergence):
    torch.manual_seed(0)
    scales = 10 ** torch.linspace(-0.5, 1, STARTS, dtype=torch.float64)[:, None, None]
    points, logits = (torch.randn(2, STARTS, 4, 1, dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimiser, least = torch.optim.Adam([points, logits], 0.1), torch.inf
    options = {"divergence": divergence, "epsilon": 1.0, "tol": 1e-8, "value": "objective", "debias": True}
    for _ in range(STEPS):
        (x, y), (a, b) = scales * points, logits[..., 0].softmax(2)
        values = fdiv_sinkhorn_loss(x, y, a, b, reduction="none", **options)
        least = min(least, values.min().item())
        optimiser.zero_grad()
        values.sum().backward()
        optimiser.step()
    return least


if __name__ == "__main__":
    for divergence in DIVERGENCES:
        print(f"{divergence}: {lowest(divergence):.2g}", flush=True)
