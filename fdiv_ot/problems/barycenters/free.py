"""The free-support barycenter, by the fixed-point iteration of Cuturi and Doucet (2014).

Each step moves every point to the mean of where the plans send it. For the present plans that is the best move, and it
lowers the objective by half the mean squared length of the moves.
"""

import torch
from torch import Tensor

from ...core import progress
from ...core.devices import running_sum
from ...frontend.settings import Settings
from .reading import Measures
from .steps import Outcome, negligible_objective, transported
from .tuning import JITTER


def free_support(measures: Measures, x: Tensor, settings: Settings, steps: int) -> Outcome:
    """Take at most so many steps from the points x (n, d), which have equal weights."""
    # The barycenter's mean is the mean of the measures' means, whatever their shapes. So all are centred, since the
    # cost of a long shift would dwarf that of the shapes in `tol` and `accuracy`.
    means = measures.masses[:, None] @ measures.points
    measures, x = measures._replace(points=measures.points - means), x - x.mean(0)
    start, negligible, best = None, negligible_objective(measures), float("inf")
    for step in range(1, steps + 1):
        progress.describe(f"barycenter step {step}")
        transport = transported(x, None, measures, settings, start)
        gradients = transport.batch.x.restored(transport.optimum.cost_gradients(1)[0])
        move = len(x) * torch.einsum("k,knd->nd", measures.shares, gradients)
        objective = float(measures.shares @ transport.optimum.cost)
        x, start, slack = x - move, transport.start, settings.tol * objective + negligible
        # A blurred plan always asks for a small move inwards, so the objective itself must also go on falling.
        is_settled = float(move.square().sum()) / (2 * len(x)) <= slack or objective > best - slack
        if is_settled:
            break
        best = objective
    return Outcome(x + measures.shares @ means[:, 0], is_settled, transport.failure())


def first_points(measures: Measures, size: int) -> Tensor:
    """Draw so many points by systematic sampling, from a measure with a large share and enough distinct points."""
    # Distinct points nearly always differ in this weighted sum of their coordinates, which is far quicker to sort.
    keys = measures.points @ torch.arange(2, 2 + measures.points.shape[2]).to(measures.points).sqrt()
    counts = [min(len(own[masses > 0].unique()), size) for own, masses in zip(keys, measures.masses, strict=True)]
    chosen = int((measures.shares * keys.new_tensor(counts)).argmax())
    points, masses = measures.points[chosen], measures.masses[chosen]
    marks = (torch.arange(size, device=points.device, dtype=torch.float64) + 0.5) / size
    places = torch.searchsorted(running_sum(masses), marks).clamp_max(len(points) - 1)
    x = points[places]
    if len(keys[chosen, places].unique()) == size:
        return x
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64, device="cpu")
    return x + JITTER * measures.points.var(1, correction=0).sum(1).max().sqrt() * noise.to(x.device)
