"""Solve the cut equations of `cuts.py` by an inexact Newton method."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..tuning import FINAL_GAP, KL_STEP_RTOL, LAST_STEP_SHARE, MAX_DRIFT, MAX_FINAL_DRIFT, ROUNDINGS, STEP_RTOL
from .cuts import Cuts
from .groups import boruvka_groups
from .log_masses import LogMasses


class Balance(NamedTuple):
    """Where Newton's method on the cut equations ended."""

    t: Tensor  # (B, n, m): the exponents
    cuts: Cuts  # the equations, as they were at most one small step before `t`
    converged: Tensor  # (B,)


def balance(t: Tensor, log_masses: LogMasses, supply: Tensor, tol: float, steps: int, dtype: torch.dtype) -> Balance:
    """Shift the exponents `t` (B, n, m), in place, until each group's flows agree well within the share `tol`.

    It takes at most `steps` steps, and keeps the pairs' shares in `dtype`. `supply` (B, N) is as for `Cuts`.
    """
    groups, drift = None, torch.zeros_like(supply)
    for left in reversed(range(max(steps, 1))):
        if groups is None:
            logs, rates = log_masses.at(t)
            groups = boruvka_groups(logs.to(dtype))
        cuts = Cuts(groups, rates, supply)
        closed = (ROUNDINGS * torch.finfo(dtype).eps * (cuts.largest_log + ROUNDINGS)).clamp_min(tol)
        converged = (cuts.error <= closed) & (drift.abs().amax(1) <= MAX_FINAL_DRIFT)
        if converged.all() and cuts.error.max() <= LAST_STEP_SHARE * tol:
            break
        step = cuts.newton_step(KL_STEP_RTOL if rates is None else STEP_RTOL)
        drift += step
        if (converged | ~cuts.error.isfinite()).all() or not left:
            break
        allowed = MAX_DRIFT if cuts.error.max() > FINAL_GAP else MAX_FINAL_DRIFT
        if cuts.one_way.any():
            t, groups = t.masked_fill(cuts.unusable_pairs(), -math.inf), None
        if groups is None or rates is not None or drift.abs().max() > allowed:
            t, groups, drift = shifted(t, drift), None, torch.zeros_like(supply)
        else:
            for level in groups.levels:
                level.shift(*step.split(cuts.sizes, 1))
    return Balance(shifted(t, drift), cuts, converged)


def shifted(t: Tensor, shift: Tensor) -> Tensor:
    """Add shift_i - shift_j to each of the exponents `t` (B, n, m), in place. `shift` (B, N) lists the rows first."""
    rows, columns = shift.split(t.shape[1:], 1)
    return t.add_(rows[..., None]).sub_(columns[:, None])
