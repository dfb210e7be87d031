"""`FDivGromovLoss`, the module over `solve_gromov`."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from ..divergences import Divergence
from ..frontend.settings import ACCURACY, Epsilon, read_options, reduced
from ..gromov import GromovSolution, solve_gromov
from ..problems.gromov.tuning import MAX_STEPS

SOLVER_OPTIONS = "divergence", "epsilon", "alpha", "tol", "max_iter", "backend", "accuracy", "progress"


class FDivGromovLoss(nn.Module):
    """The Gromov-Wasserstein energy between two clouds, with the plan detached. It ignores their poses.

    The options are those of `solve_gromov`, and `reduction` is "mean", "sum" or "none". They are attributes, and may
    be assigned.

    Shape:
        - x (..., n, d) and y (..., m, d'), with optional weights and masks (..., n) and (..., m).
        - The loss is one number, or (...) with reduction="none".
    """

    def __init__(
        self,
        divergence: str | Divergence = "chi2",
        epsilon: Epsilon = None,
        *,
        alpha: float = 0.5,
        tol: float = 1e-3,
        max_iter: int = MAX_STEPS,
        backend: str = "auto",
        accuracy: float = ACCURACY,
        progress: bool = False,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        given = locals()
        read_options(given)
        self.reduction = reduction
        for name in SOLVER_OPTIONS:
            setattr(self, name, given[name])

    def forward(
        self,
        x: Tensor,
        y: Tensor,
        a: Tensor | None = None,
        b: Tensor | None = None,
        *,
        features: tuple[Tensor, Tensor] | None = None,
        x_mask: Tensor | None = None,
        y_mask: Tensor | None = None,
    ) -> Tensor:
        read_options({"reduction": self.reduction})
        return reduced(self.solve(x, y, a, b, features=features, x_mask=x_mask, y_mask=y_mask).cost, self.reduction)

    def solve(self, *inputs: Any, **keywords: Any) -> GromovSolution:
        """Return `solve_gromov` of the same inputs as `forward`, and of `init`, under this module's options."""
        solver: Callable[..., GromovSolution] = solve_gromov
        return solver(*inputs, **keywords, **{name: getattr(self, name) for name in SOLVER_OPTIONS})

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in SOLVER_OPTIONS[:3])
