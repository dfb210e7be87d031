"""Newton's method on the equations of `cuts`, and a quick start for it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .cuts import Cuts
from .groups import nested
from .logarithms import Logarithms

# Sinkhorn's sweeps in the quick start. Together they take about as long as one Newton step.
SWEEPS = 12
# The share of a step's linear system that is left unsolved. Near a pole, a rough step would be far off.
ROUGH, FINE = 3e-2, 1e-8
# With kl, a step only rescales the groups' pairs. They are grouped anew once the shifts add up to MOST_DRIFT,
# beyond which the least shares would count, or to LAST_DRIFT near the end, where the groups must be the right ones.
MOST_DRIFT = 10.0
LAST_DRIFT = 1.0
# Gaps within this many roundings of the deepest flow's logarithm are closed.
ROUNDINGS = 16


class Balance(NamedTuple):
    t: Tensor  # (B, n, m): the exponents
    cuts: Cuts  # before the last step
    converged: Tensor  # (B,)


def swept(t: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Exponents for kl after a few of Sinkhorn's sweeps, from any whose exponentials float64 holds with ease."""
    kernel, a, b = t.exp(), a[:, None], b[:, None]
    column_sums = torch.ones_like(b)
    for _ in range(SWEEPS):
        row_sums = (b / column_sums) @ kernel.mT
        column_sums = (a / row_sums) @ kernel
    return torch.sub(t, row_sums.log().mT, out=kernel).sub_(column_sums.log())


def balance(t: Tensor, logarithms: Logarithms, supply: Tensor, tol: float, steps: int, dtype: torch.dtype) -> Balance:
    """Shift `t` until each group's flows agree within a share `tol`, and once more. Pairs are kept in `dtype`."""
    groups, drift = None, torch.zeros_like(supply)
    for left in reversed(range(max(steps, 1))):
        if groups is None:
            logs, rates = logarithms.at(t)
            groups = nested(logs.to(dtype))
        cuts = Cuts(groups, rates, supply)
        converged = cuts.error <= (ROUNDINGS * torch.finfo(dtype).eps * (cuts.depth + ROUNDINGS)).clamp_min(tol)
        stranded = bool(cuts.stranded.any())
        if stranded:
            t = t.masked_fill(cuts.stranded_pairs(), -math.inf)
        step = cuts.newton_step(ROUGH if rates is None else FINE)
        drift += step
        if converged.all() or not left:
            break
        allowed = MOST_DRIFT if step.abs().max() > LAST_DRIFT / 2 else LAST_DRIFT
        if stranded or rates is not None or drift.abs().max() > allowed:
            t, groups, drift = shifted(t, drift), None, torch.zeros_like(supply)
        else:
            for level in groups.levels:
                level.shift(*step.split(cuts.sizes, 1))
    return Balance(shifted(t, drift), cuts, converged)


def shifted(t: Tensor, shift: Tensor) -> Tensor:
    rows, columns = shift.split(t.shape[1:], 1)
    return (rows[..., None] - columns[:, None]).add_(t)
