"""Solve a large batch one chunk of items at a time, so that its working memory is bounded.

Only g and ε are kept of each chunk, as in gradient checkpointing. Whatever needs more, as a backward pass does,
rebuilds the chunk's solution from them by one c-transform.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..autograd.smooth import Smooth, Vjp, chosen
from ..core import progress
from ..core.autodiff import Tensors
from ..core.tuning import LOW_DIMENSION
from ..solver.stats import Stats, joined
from ..solver.task import Guess
from .batch import Batch
from .clouds import Clouds
from .prepared import PreparedProblem, refined
from .settings import Settings
from .transport import Transport, warn_unconverged

# A chunk has about this many points in few dimensions. With the kernels for a GPU, it has DEVICE_FACTOR times more.
CHUNK_POINTS = 2**17
DEVICE_FACTOR = 16
# So many coordinates, stored costs, or slopes of a dense plan take as much memory as one more point.
COORDINATES_PER_POINT = 32
COSTS_PER_POINT = 120
SLOPES_PER_POINT = 600

# A loss has the term "xy", and "xx" and "yy" too if it is debiased. This cache holds the last `WarmStart` of each term
# of each chunk, under the term's name and the chunk's first item.
WarmStartCache = dict[tuple[str, int], Any]


class Refinement(NamedTuple):
    """A request to solve a term again, to a tighter tolerance. It starts from g (B, m), or else where it had ended."""

    earlier: Transport
    tol: float
    g: Tensor | None = None


# This solves a batch, given the name of its term and an optional ε (B, 1) that overrides the one in the settings.
Solver = Callable[[Batch, str, Tensor | None, Refinement | None], Transport]
# This computes tensors (B, ...) from a batch, and solves whatever it needs with the given solver.
Evaluate = Callable[[Batch, Solver], Tensors]


def caching_solver(settings: Settings, cache: WarmStartCache | None, first: int = 0, silent: bool = False) -> Solver:
    """Return a solver for the chunk that begins at item `first`. It takes its warm starts from `cache` and updates it.

    Without a cache, every solve starts cold. A `silent` solver does not warn of items that did not converge.
    """

    def solver(batch: Batch, term: str, epsilon: Tensor | None, refinement: Refinement | None) -> Transport:
        if refinement is not None:
            result = refined(refinement.earlier, refinement.tol, epsilon, refinement.g)
        else:
            start = None if cache is None else cache.get((term, first))
            problem = PreparedProblem(batch, settings)
            solve = problem.solve_silently if silent else problem.solve
            result = solve(start if start and start.suits(batch.cost) else None, epsilon)
        if cache is not None:
            cache[term, first] = result.start
        return result

    return solver


def chunks_of(clouds: Clouds) -> list[slice]:
    """Split the items into chunks of nearly equal size, each of about CHUNK_POINTS points' worth of memory.

    The batch stays whole if the cost is a callable, which may rely on the batch's shape, or if it is shared among
    ranks, whose sizes differ.
    """
    settings, items = clouds.settings, clouds.frame.items
    if items == 1 or callable(settings.cost) or settings.is_shared:
        return [slice(0, items)]
    x, _, y, _ = clouds.tensors
    n, m, d = x.shape[1], *y.shape[1:]
    size = (n + m) * (1 + d // COORDINATES_PER_POINT)
    if settings.backend_on(x.device).direct_points:  # its kernels store nothing for a pair
        most = max(1, DEVICE_FACTOR * CHUNK_POINTS // size)
    else:
        per_pair = (d > LOW_DIMENSION) / COSTS_PER_POINT + (settings.phi.tail != "zero") / SLOPES_PER_POINT
        most = max(1, CHUNK_POINTS // (size + int(per_pair * n * m)))
    count = -(-items // most)
    return [slice(items * k // count, items * (k + 1) // count) for k in range(count)]


class ChunkedSolve(Smooth):
    """The outputs of `evaluate` for all items, as a function of `Clouds.tensors` that is computed chunk by chunk."""

    def __init__(self, clouds: Clouds, settings: Settings, evaluate: Evaluate, cache: WarmStartCache | None) -> None:
        self.clouds, self.settings, self.evaluate, self.cache = clouds, settings, evaluate, cache
        self.chunks, self.keeps_ends = chunks_of(clouds), False
        self.ends: dict[str, Tensors] = {}  # each term's g, ε and tolerance
        self._stats: list[Stats] = []  # each chunk's statistics of the term "xy"

    def values(self, keep: bool = False) -> Tensors:
        """Solve all chunks, and return the outputs (B, ...). Set `keep` if `rebuilt` or `stats` may be used later."""
        backward_follows = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in self.clouds.tensors)
        self.keeps_ends = keep or backward_follows
        return self(*self.clouds.tensors)

    @property
    def stats(self) -> Stats:
        return joined(self._stats)

    def rebuilt(self) -> Transport:
        """Rebuild the solution of the term "xy" for the whole batch at once."""
        with torch.inference_mode(False), torch.enable_grad():
            return self.resume(slice(None), self.clouds.batch(), "xy")

    def value(self, *inputs: Tensor) -> Tensors:
        clouds, items = self.clouds.with_tensors(*inputs), self.clouds.frame.items
        outputs: Tensors = ()
        failures, given = defaultdict(list), self.settings.epsilon_of(clouds.frame.shape, inputs[0].device)

        def solve(chunk: slice, batch: Batch, term: str, epsilon: Tensor | None, again: Refinement | None) -> Transport:
            epsilon = given[chunk] if epsilon is None and given is not None else epsilon
            result = caching_solver(self.settings, self.cache, chunk.start, silent=True)(batch, term, epsilon, again)
            failures[term].append(result.failure(chunk.start))
            if self.keeps_ends:
                iterate = result.optimum.iterate
                ends = iterate.g, iterate.epsilon, torch.full_like(iterate.epsilon, result.settings.tol)
                self.ends[term] = _written(self.ends.get(term, ()), ends, chunk, items)
            if self.keeps_ends and term == "xy":
                self._stats.append(result.stats)
            return result

        with progress.showing(self.settings.progress):
            for chunk in self.chunks:
                progress.count(chunk, items)
                parts = self.evaluate(clouds.chunk(chunk).batch(), partial(solve, chunk))
                outputs = _written(outputs, parts, chunk, items)
                del parts  # or they would stay in memory while the next chunk is solved
        for of_term in failures.values():
            warn_unconverged(of_term, self.clouds.frame)
        return tuple(outputs)

    def resume(self, chunk: slice, batch: Batch, term: str, *_: Any) -> Transport:
        """Rebuild one term's solution for a chunk from its kept g and ε. Bound to a chunk, this is a `Solver`."""
        g, epsilon, tol = (values[chunk].clone() for values in self.ends[term])
        settings = replace(self.settings, progress=False, tol=float(tol.min()))
        return PreparedProblem(batch, settings).revisit(Guess(g, epsilon))

    def model(self, order: int, *inputs: Tensor) -> Tensors:
        whole = self.clouds.with_tensors(*inputs).chunk(slice(None))
        return self.evaluate(whole.batch(), partial(self.resume, slice(None)))

    def vjp(self, wanted: tuple[bool, ...]) -> Smooth:
        return _ChunkedVjp(self, wanted)


class _ChunkedVjp(Vjp):
    """The backward pass of a `ChunkedSolve`, which rebuilds and differentiates one chunk at a time."""

    function: ChunkedSolve

    def value(self, *inputs: Tensor) -> Tensors:
        solve, count = self.function, len(self.wanted)
        clouds = solve.clouds.with_tensors(*inputs[:count])
        totals = [torch.zeros_like(tensor) for tensor in chosen(clouds.tensors, self.wanted)]
        for chunk in solve.chunks:
            with torch.inference_mode(False), torch.enable_grad():
                part = clouds.chunk(chunk)
                part = part.with_tensors(
                    *(t.detach().requires_grad_(w) for t, w in zip(part.tensors, self.wanted, strict=True))
                )
                outputs = solve.evaluate(part.batch(), partial(solve.resume, chunk))
                terms = [
                    (output * cotangent[chunk]).sum()
                    for output, cotangent in zip(outputs, inputs[count:], strict=True)
                    if output.requires_grad
                ]
                gradients = torch.autograd.grad(terms, chosen(part.tensors, self.wanted), materialize_grads=True)
            places = chosen(clouds.places(chunk), self.wanted)
            for total, index, gradient in zip(totals, places, gradients, strict=True):
                total.index_add_(0, index, gradient)
        return tuple(totals)


def _written(wholes: Tensors, parts: Tensors, chunk: slice, items: int) -> Tensors:
    """Write each of the `parts` into its whole (items, ...) at `chunk`. The wholes are allocated if there are none."""
    wholes = wholes or tuple(part.new_empty(items, *part.shape[1:]) for part in parts)
    for whole, part in zip(wholes, parts, strict=True):
        whole[chunk] = part
    return wholes
