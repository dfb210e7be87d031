"""The sizes of a problem's costs, from which the solver derives its default ε, its first g and its tolerances."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..core.marginal import Marginal
from ..core.records import Sensitivity
from ..core.set_up import outlier_weight


class Outliers(NamedTuple):
    """What the coarse levels of a problem must know of its outliers."""

    in_rows: Tensor | None = None  # (B, 1): the items that have outlying rows; None if no item has
    # Given a coarse level's `Cost.tensors`, this marks its outlying columns. It is None if the problem has none.
    mark_columns: Callable[[tuple[Tensor, ...]], Tensor] | None = None


@dataclass(frozen=True, kw_only=True)
class Scales(ABC):
    """What `Cost.scales` measures, once for each problem. Tensors are (B, 1).

    Attributes:
        spread: The standard deviation of C less its row and column means, which do not change the plan. Outliers and
            big-M costs are ignored. It is positive.
        full_spread: The same with the outliers.
        sensitivity: How much an error in each column's mass matters.
        negative_part: The most that negative costs can take off the cost of a plan.
        dimension: The number of dimensions that the points fill, if they have more than three coordinates.
        has_ties: Whether most costs take one of a few values, as those between labels do, if that is known.
        hidden_move_cost: In the items of a matrix that have points lighter than the error which the stopping test
            excuses, the most that moving a unit of mass can cost. It is None if no item has such points.
    """

    spread: Tensor
    full_spread: Tensor
    sensitivity: Sensitivity
    negative_part: Tensor | float = 0.0
    dimension: Tensor | None = None
    has_ties: Tensor | None = None
    hidden_move_cost: Tensor | None = None

    @abstractmethod
    def column_means(self, level: tuple[Tensor, ...]) -> Tensor:
        """Return about Σ_i a_i C_ij for rows of unit mass, (B, m), given the `Cost.tensors` of any multiscale level."""

    def outliers(self) -> Outliers:
        """Find out whether there are outliers. This may wait for the device, so it is done only where needed."""
        return Outliers()

    def adjusted_epsilon(self, epsilon: Tensor, concentration: Tensor) -> Tensor:
        """Correct the ε that would put a plan in the plane on one pair in `concentration`, for this geometry."""
        return epsilon


def tested_outliers(outliers: Tensor, columns: Marginal) -> Tensor:
    """Return `Sensitivity.is_outlier`, given the outlying columns (B, m)."""
    return outlier_weight(outliers, columns.weights, columns.mass / columns.effective_size)
