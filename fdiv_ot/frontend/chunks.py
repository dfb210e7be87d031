"""A large batch, solved a piece at a time so that its working memory is bounded.

Of each piece only g and ε are kept. Whatever needs more, as a backward pass does, takes one transform from there.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..autograd.smooth import Pullback, Smooth, chosen
from ..core import progress
from ..core.autodiff import Tensors
from ..core.tuning import LOW_DIMENSION
from ..solver.stats import Stats, joined
from ..solver.task import Guess
from ..solver.warm import WarmStart
from .batch import Batch
from .clouds import Clouds
from .prepared import PreparedProblem
from .settings import Settings
from .transport import Transport, complain

# A piece has about this many points in few dimensions; with the kernels for a GPU, DEVICE_FACTOR times more.
PIECE_POINTS = 2**17
DEVICE_FACTOR = 16
# So many coordinates, stored costs, or slopes of a dense plan take as much memory as one more point.
COORDINATES_PER_POINT = 32
COSTS_PER_POINT = 120
SLOPES_PER_POINT = 600

Memory = dict[tuple[str, int], WarmStart]  # the last solution of each term, "xy", "xx" or "yy", by its first item
Solver = Callable[[Batch, str, Tensor | None], Transport]  # given the term, and an ε that overrides the settings
Evaluate = Callable[[Batch, Solver], Tensors]  # flat values for each item


def remembering(settings: Settings, memory: Memory | None, first: int = 0, silent: bool = False) -> Solver:
    """Solves from each term's last solution, if there is a memory, and updates it."""

    def solver(batch: Batch, term: str, epsilon: Tensor | None) -> Transport:
        start = None if memory is None else memory.get((term, first))
        problem = PreparedProblem(batch, settings)
        solve = problem.solve_silently if silent else problem.solve
        result = solve(start if start and start.suits(batch.cost) else None, epsilon)
        if memory is not None:
            memory[term, first] = result.start
        return result

    return solver


def cuts(clouds: Clouds) -> list[slice]:
    """A callable cost may know the batch's shape, and ranks have other sizes; so those stay whole."""
    settings, items = clouds.settings, clouds.frame.items
    if items == 1 or callable(settings.cost) or settings.is_shared:
        return [slice(0, items)]
    x, _, y, _ = clouds.tensors
    n, m, d = x.shape[1], *y.shape[1:]
    size = (n + m) * (1 + d // COORDINATES_PER_POINT)
    if settings.backend_on(x.device).direct_points:  # its kernels store nothing for a pair
        most = max(1, DEVICE_FACTOR * PIECE_POINTS // size)
    else:
        per_pair = (d > LOW_DIMENSION) / COSTS_PER_POINT + (settings.phi.tail != "zero") / SLOPES_PER_POINT
        most = max(1, PIECE_POINTS // (size + int(per_pair * n * m)))
    count = -(-items // most)
    return [slice(items * k // count, items * (k + 1) // count) for k in range(count)]


class Pieces(Smooth):
    """What `evaluate` gives for all items, as a function of `Clouds.tensors`."""

    def __init__(self, clouds: Clouds, settings: Settings, evaluate: Evaluate, memory: Memory | None) -> None:
        self.clouds, self.settings, self.evaluate, self.memory = clouds, settings, evaluate, memory
        self.cuts, self.keeps = cuts(clouds), False
        self.ends: dict[str, Tensors] = {}  # each term's g and ε
        self._stats: list[Stats] = []  # of the term "xy", for each piece

    def values(self, keep: bool = False) -> Tensors:
        """`keep`: whether `rebuilt` may follow."""
        self.keeps = keep or (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in self.clouds.tensors))
        return self(*self.clouds.tensors)

    @property
    def stats(self) -> Stats:
        return joined(self._stats)

    def rebuilt(self) -> Transport:
        """The whole batch's term "xy", in one piece."""
        with torch.inference_mode(False), torch.enable_grad():
            return self.resume(slice(None), self.clouds.batch(), "xy", None)

    def value(self, *inputs: Tensor) -> Tensors:
        clouds, items = self.clouds.with_tensors(*inputs), self.clouds.frame.items
        outputs: Tensors = ()
        complaints = defaultdict(list)

        def solve(cut: slice, batch: Batch, term: str, epsilon: Tensor | None) -> Transport:
            result = remembering(self.settings, self.memory, cut.start, silent=True)(batch, term, epsilon)
            complaints[term].append(result.complaint(cut.start))
            if self.keeps:
                ends = result.optimum.iterate.g, result.optimum.iterate.epsilon
                self.ends[term] = _filled(self.ends.get(term, ()), ends, cut, items)
            if self.keeps and term == "xy":
                self._stats.append(result.stats)
            return result

        with progress.showing(self.settings.progress):
            for cut in self.cuts:
                progress.count(cut, items)
                outputs = _filled(outputs, self.evaluate(clouds.piece(cut).batch(), partial(solve, cut)), cut, items)
        for of_term in complaints.values():
            complain(of_term, self.clouds.frame)
        return tuple(outputs)

    def resume(self, cut: slice, batch: Batch, term: str, _: Tensor | None) -> Transport:
        g, epsilon = (values[cut].clone() for values in self.ends[term])
        return PreparedProblem(batch, replace(self.settings, progress=False)).revisit(Guess(g, epsilon))

    def model(self, order: int, *inputs: Tensor) -> Tensors:
        whole = self.clouds.with_tensors(*inputs).piece(slice(None))
        return self.evaluate(whole.batch(), partial(self.resume, slice(None)))

    def pullback(self, wanted: tuple[bool, ...]) -> Smooth:
        return _Gradient(self, wanted)


class _Gradient(Pullback):
    function: Pieces

    def value(self, *inputs: Tensor) -> Tensors:
        pieces, count = self.function, len(self.wanted)
        clouds = pieces.clouds.with_tensors(*inputs[:count])
        totals = [torch.zeros_like(tensor) for tensor in chosen(clouds.tensors, self.wanted)]
        for cut in pieces.cuts:
            with torch.inference_mode(False), torch.enable_grad():
                piece = clouds.piece(cut)
                piece = piece.with_tensors(
                    *(t.detach().requires_grad_(w) for t, w in zip(piece.tensors, self.wanted, strict=True))
                )
                outputs = pieces.evaluate(piece.batch(), partial(pieces.resume, cut))
                terms = [
                    (output * weight[cut]).sum()
                    for output, weight in zip(outputs, inputs[count:], strict=True)
                    if output.requires_grad
                ]
                gradients = torch.autograd.grad(terms, chosen(piece.tensors, self.wanted), materialize_grads=True)
            for total, places, gradient in zip(totals, chosen(clouds.places(cut), self.wanted), gradients, strict=True):
                total.index_add_(0, places, gradient)
        return tuple(totals)


def _filled(wholes: Tensors, parts: Tensors, cut: slice, items: int) -> Tensors:
    """Put the parts in the wholes, which are made if there are none yet."""
    wholes = wholes or tuple(part.new_empty(items, *part.shape[1:]) for part in parts)
    for whole, part in zip(wholes, parts, strict=True):
        whole[cut] = part
    return wholes
