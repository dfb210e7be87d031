"""The one way to add behaviour to any backend: a wrapper that overrides some operations and passes on the rest."""

from abc import abstractmethod
from collections.abc import Iterator

from torch import Tensor

from ..core.marginal import Marginal
from ..core.records import Cotangent, Entries, Iterate, Links, VjpResult
from ..geometry.outliers import Winsorised
from ..geometry.problem import Problem
from .interface import Backend


class Wrapper(Backend):
    """Passes each operation on to `inner`.

    It does not pass on `transform_once`, `fused_descent` and `fused_cg`, since those would bypass the operations that
    a subclass overrides.
    """

    def __init__(self, inner: Backend) -> None:
        super().__init__(inner.problem)
        self.inner = inner
        self.name, self.skips_far_pairs, self.direct_points = inner.name, inner.skips_far_pairs, inner.direct_points

    @abstractmethod
    def on(self, problem: Problem) -> Backend:
        """Return the inner kind of backend on another problem, wrapped if that problem needs it."""

    def transform(
        self, g: Tensor, epsilon: Tensor, previous: Iterate | None = None, active: Tensor | None = None
    ) -> Iterate:
        return self.inner.transform(g, epsilon, previous, active)

    def schur_matvec(
        self, iterate: Iterate, v: Tensor, offset: Tensor, scale: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        return self.inner.schur_matvec(iterate, v, offset, scale, active)

    def links(self, f: Tensor, g: Tensor, epsilon: Tensor, demand: Tensor, partner_demand: Tensor) -> Links:
        return self.inner.links(f, g, epsilon, demand, partner_demand)

    def entries(self, iterate: Iterate) -> Iterator[Entries]:
        return self.inner.entries(iterate)

    def count(self, iterate: Iterate) -> Tensor:
        return self.inner.count(iterate)

    def apply(self, iterate: Iterate, v: Tensor, transpose: bool) -> Tensor:
        return self.inner.apply(iterate, v, transpose)

    def vjp(self, iterate: Iterate, cotangent: Cotangent, gradients: int = 2) -> VjpResult:
        return self.inner.vjp(iterate, cotangent, gradients)

    def cost_gradients(self, iterate: Iterate, count: int = 2) -> tuple[Tensor, ...]:
        return self.inner.cost_gradients(iterate, count)

    def order(self, points: Tensor, weights: Tensor, spatial: bool = True) -> Tensor | None:  # type: ignore[override]
        return self.inner.order(points, weights, spatial)

    def winsorise(self, points: Tensor, side: Marginal) -> Winsorised:
        return self.inner.winsorise(points, side)

    def is_cached(self, iterate: Iterate) -> bool:
        return self.inner.is_cached(iterate)

    def release(self) -> None:
        super().release()
        self.inner.release()

    def build_kernels(self, iterate: Iterate) -> None:
        self.inner.build_kernels(iterate)
