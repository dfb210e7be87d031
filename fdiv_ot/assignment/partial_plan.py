"""A partial transport plan that kernels can change pair by pair, without allocating."""

from typing import NamedTuple

import numpy as np


class PartialPlan(NamedTuple):
    """The mass that has been sent so far, as a linked list of entries for each column, and the mass that remains."""

    supply: np.ndarray  # (n,): what each row has yet to send
    demand: np.ndarray  # (m,): what each column has yet to receive
    first: np.ndarray  # (m + 1,): each column's first entry, or -1; the last one heads the list of unused entries
    # These have one element for each entry.
    following: np.ndarray  # the next entry of the same list, or -1
    row: np.ndarray
    column: np.ndarray
    cost: np.ndarray
    mass: np.ndarray  # 0 if unused

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the rows, columns and masses of the entries in use."""
        used = self.mass > 0
        return self.row[used], self.column[used], self.mass[used]


def empty_plan(supply: np.ndarray, demand: np.ndarray, room: int) -> PartialPlan:
    """Return a plan that has sent nothing yet, and that can hold `room` entries."""
    first, following = np.full(len(demand) + 1, -1), np.arange(-1, room - 1)
    first[-1] = room - 1
    row, column = np.empty((2, room), np.int64)
    cost, mass = np.zeros((2, room))
    return PartialPlan(supply.astype(np.float64), demand.astype(np.float64), first, following, row, column, cost, mass)


def plan_with(
    supply: np.ndarray, demand: np.ndarray, room: int, row: np.ndarray, column: np.ndarray, mass: np.ndarray
) -> PartialPlan:
    """Return a plan that has already sent these distinct entries, each at a cost of 0."""
    plan, order, count = empty_plan(supply, demand, room), column.argsort(kind="stable"), len(mass)
    plan.row[:count], plan.column[:count], plan.mass[:count] = row[order], column[order], mass[order]
    plan.following[np.flatnonzero(np.diff(column[order], prepend=-1))], plan.following[count] = -1, -1
    ends = np.flatnonzero(np.diff(column[order], append=-1))
    plan.first[plan.column[ends]] = ends
    return plan


def add(plan: PartialPlan, row: int, column: int, cost: float, mass: float) -> None:
    """Add mass to a pair, which gets an entry if it has none."""
    entry = plan.first[column]
    while entry >= 0 and plan.row[entry] != row:
        entry = plan.following[entry]
    if entry < 0:
        entry = plan.first[-1]
        if entry < 0:
            raise RuntimeError("A transport plan has more entries than an optimal one can. Please report this.")
        plan.first[-1] = plan.following[entry]
        plan.following[entry], plan.first[column] = plan.first[column], entry
        plan.row[entry], plan.column[entry], plan.cost[entry] = row, column, cost
    plan.mass[entry] += mass


def take(plan: PartialPlan, entry: int, mass: float) -> None:
    """Take mass from an entry, and release the entry if none is left."""
    plan.mass[entry] -= mass
    if plan.mass[entry] > 0:
        return
    before = plan.first[plan.column[entry]]
    if before == entry:
        plan.first[plan.column[entry]] = plan.following[entry]
    else:
        while plan.following[before] != entry:
            before = plan.following[before]
        plan.following[before] = plan.following[entry]
    plan.following[entry], plan.first[-1] = plan.first[-1], entry
