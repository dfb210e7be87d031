"""The generalised Sinkhorn loop of Terjék and González-Sánchez, with no acceleration."""

from collections.abc import Iterator

from torch import Tensor

from ..backends import Backend
from ..problem import Iterate


def sweeps(backend: Backend, f: Tensor, epsilon: Tensor) -> Iterator[Iterate]:
    """Algorithm 2 from `f`, without its stopping rule."""
    columns = rows = None
    anchor = (backend.problem.b > 0).byte().argmax(1, True)  # g is 0 at the first column with weight
    while True:
        columns = backend.transposed.transform(backend.problem.ranks.gather(f), epsilon, columns)
        g = columns.f - columns.f.gather(1, anchor) if backend.problem.balanced else columns.f
        rows = backend.transform(g, epsilon, rows)
        f = rows.f
        yield rows
