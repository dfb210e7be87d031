"""Take the steps of `rules` on a whole batch at once, through the operations of any backend."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..backends import Backend
from ..core import newton as step
from ..core import progress
from ..core.control import AVERAGING, CAREFUL, PLAIN, Aim, Course, onward, overshot, shorter
from ..core.residuals import Findings
from ..geometry.problem import Iterate, Outcome, Stakes
from .hessian import Hessian
from .residuals import measure, target


def descend(
    backend: Backend, g: Tensor, course: Course, aim: Aim, stakes: Stakes | None = None, gradients: bool = False
) -> Outcome:
    """Step and cool every item until it is at its aim, out of steps, or stalled."""
    return backend.fused_descent(g, course, aim, stakes, gradients) or _Descent(backend, aim, stakes).run(g, course)


class _Descent:
    def __init__(self, backend: Backend, aim: Aim, stakes: Stakes | None) -> None:
        self.backend, self.problem, self.stakes = backend, backend.problem, stakes
        self.zeros = torch.zeros_like(self.problem.unit)
        self.aim = Aim(*self._agreed(aim))
        self.counts_entries = isinstance(aim.most_entries, Tensor)
        self.passes, self.products = self.zeros + 1, self.zeros

    def run(self, g: Tensor, course: Course) -> Outcome:
        course = Course(*self._agreed(course))
        iterate = self.backend.transform(self.problem.ranks.agreed(g), course.epsilon)
        found = self._measure(iterate)
        course = onward(course, found, self.aim, self.zeros, self.zeros, self.zeros == 0)
        progress.follow(self.problem.cost.shape, lambda: (course.steps, iterate.epsilon, found.error))
        while (going := course.going > 0).any():
            lack = target(iterate.g, self.problem.rho[1]) - iterate.column_mass
            direction, exact = self._direction(iterate, found, course, lack)
            (promise,) = self._agreed([(self.problem.b * lack * direction).sum(1, True)])
            iterate, found, length = self._search(iterate, course, direction, promise)
            following = onward(course, found, self.aim, length, promise, exact)
            course = Course(*torch.stack(following).where(going, torch.stack(course)))
        return Outcome(iterate, found, course, torch.cat([self.passes, self.products], 1).long())

    def _agreed(self, numbers: Iterable[Tensor | float]) -> Tensor:
        """Each as (B, 1)."""
        return self.problem.ranks.agreed(torch.stack([self.zeros + number for number in numbers]))

    def _measure(self, iterate: Iterate) -> Findings:
        entries = self.backend.count(iterate) if self.counts_entries else None
        return measure(self.problem, iterate, self.stakes, entries)

    def _direction(self, iterate: Iterate, found: Findings, course: Course, lack: Tensor) -> tuple[Tensor, Tensor]:
        """Each item's step in its own manner, and whether its linear system was solved."""
        manners = (AVERAGING, PLAIN, CAREFUL)
        items = torch.stack([course.manner == manner for manner in manners]) & (course.going > 0)
        direction = torch.zeros_like(lack)
        damping = step.damping(course, found, self.aim, iterate.epsilon, lack)
        exact = self.zeros == 0
        for manner, active, wanted in zip(manners, items, items.any(1)[:, 0].tolist(), strict=True):
            if wanted and manner == AVERAGING:
                direction = (step.relaxation(course) * (iterate.f - iterate.g)).where(active, direction)
            elif wanted:
                urge = step.urge(course, found, self.aim, lack, iterate.column_mass) if manner == CAREFUL else None
                hessian = Hessian(self.backend, iterate, damping, urge)
                right = self.problem.b * lack
                v, solved = hessian.solve_columns(right, step.forcing(course), step.MOST_PRODUCTS, active[:, 0])
                if hessian.graph is not None:
                    held = hessian.graph.held_back(v, hessian.follow(v, active[:, 0]))
                    v = held.where((right * held).sum(1, True) > 0, v)
                direction, exact = (iterate.epsilon * v).where(active, direction), exact & solved[:, None]
                self.passes = self.passes + active * (2 if manner == CAREFUL else 0)
                self.products = self.products + hessian.products
        return self.problem.ranks.agreed(direction.nan_to_num(0, 0, 0)), exact

    def _search(
        self, start: Iterate, course: Course, direction: Tensor, promise: Tensor
    ) -> tuple[Iterate, Findings, Tensor]:
        """Cut the steps until none overshoots. Also returns their lengths."""
        length, trial, trying = self.zeros + 1, start, course.going > 0
        while True:
            trial = self.backend.transform(
                torch.addcmul(start.g, length, direction), course.epsilon, trial, trying[:, 0]
            )
            found, self.passes = self._measure(trial), self.passes + trying
            trying = trying & overshot(course, found, self.aim, length, 0.0)
            if not trying.any():
                return trial, found, length
            length = shorter(course, found, length, promise).where(trying, length)
