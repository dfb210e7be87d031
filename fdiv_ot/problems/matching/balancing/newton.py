"""Newton's method on the equations of `cuts`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .cuts import Cuts
from .groups import nested
from .logarithms import Logarithms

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
    cuts: Cuts  # at most one small step before them
    converged: Tensor  # (B,)


def balance(t: Tensor, logarithms: Logarithms, supply: Tensor, tol: float, steps: int, dtype: torch.dtype) -> Balance:
    """Shift `t`, in place, until each group's flows agree well within the share `tol`. Pairs are kept in `dtype`."""
    groups, drift = None, torch.zeros_like(supply)
    for left in reversed(range(max(steps, 1))):
        if groups is None:
            logs, rates = logarithms.at(t)
            groups = nested(logs.to(dtype))
        cuts = Cuts(groups, rates, supply)
        closed = (ROUNDINGS * torch.finfo(dtype).eps * (cuts.depth + ROUNDINGS)).clamp_min(tol)
        converged = (cuts.error <= closed) & (drift.abs().amax(1) <= LAST_DRIFT)
        if converged.all() and cuts.error.max() <= ROUGH * tol:
            break
        step = cuts.newton_step(ROUGH if rates is None else FINE)
        drift += step
        if (converged | ~cuts.error.isfinite()).all() or not left:
            break
        allowed = MOST_DRIFT if cuts.error.max() > LAST_DRIFT / 2 else LAST_DRIFT
        if cuts.stranded.any():
            t, groups = t.masked_fill(cuts.stranded_pairs(), -math.inf), None
        if groups is None or rates is not None or drift.abs().max() > allowed:
            t, groups, drift = shifted(t, drift), None, torch.zeros_like(supply)
        else:
            for level in groups.levels:
                level.shift(*step.split(cuts.sizes, 1))
    return Balance(shifted(t, drift), cuts, converged)


def shifted(t: Tensor, shift: Tensor) -> Tensor:
    """In place."""
    rows, columns = shift.split(t.shape[1:], 1)
    return t.add_(rows[..., None]).sub_(columns[:, None])
