"""What the kernels on pairs are specialised for at compile time: the divergence, the kind of cost, and the precision.

The numbers of items and points are not part of a variant, so one build serves every batch and cloud size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from ...divergences import Divergence
from ...geometry.problem import Problem
from .tuning import FOR_ALL_PAIRS, FOR_SHORT_LISTS, Shape

# Device functions import these placeholders, and `compiler.kernel` replaces them with the `globals_of` a variant.
phi: Any = None  # the divergence's formulas
metric: Any = None  # the metric's formulas
IS_MATRIX = False  # whether costs are read from a matrix
IS_QUADRATIC = False  # whether C_ij = |x_i - y_j|² / 2
HAS_SPARSE_PLAN = False  # whether pairs with a low exponent are left out of the plan
HAS_FLOAT32 = False  # as in `Variant`
BOX_AXES = 0  # as in `Variant`
TILE = CHUNK = BLOCK = 0  # as in its `Shape`


class Variant(NamedTuple):
    """The properties of a problem that need a build of their own."""

    phi: Divergence
    metric: Any  # a subclass of `Metric`, or None if the costs are stored
    box_axes: int  # the dimension if the cost has box bounds, and else 0
    has_float32: bool  # whether a descent can take its early steps in float32

    @property
    def shape(self) -> Shape:
        return FOR_SHORT_LISTS if self.box_axes and self.phi.tail != "power" else FOR_ALL_PAIRS


def variant_of(problem: Problem) -> Variant:
    """Return the problem's variant. float32 needs a cost that inner products give, and a divergence without a pole."""
    cost, metric, phi = problem.cost, problem.cost.kernel_metric, problem.divergence
    if metric is None:
        return Variant(phi, metric=None, box_axes=0, has_float32=False)
    box_axes = cost.tensors[0].shape[2] if cost.has_box_bounds else 0
    by_products = metric.is_quadratic or (metric.sums_squares and not cost.low_dimensional)
    # Next to a pole, the slopes outgrow float32.
    return Variant(phi, metric, box_axes=box_axes, has_float32=by_products and not phi.has_pole)


def globals_of(variant: Variant | None, formulas: Callable[[Any], Any]) -> dict[str, Any]:
    """Return the values of the placeholders above. `formulas` compiles those of a divergence or a metric."""
    if variant is None:
        return {}
    return {
        "phi": formulas(variant.phi),
        "metric": variant.metric and formulas(variant.metric),
        "IS_MATRIX": variant.metric is None,
        "IS_QUADRATIC": bool(variant.metric and variant.metric.is_quadratic),
        "HAS_SPARSE_PLAN": variant.phi.tail != "power",
        "HAS_FLOAT32": variant.has_float32,
        "BOX_AXES": variant.box_axes,
        "TILE": variant.shape.tile,
        "CHUNK": variant.shape.chunk,
        "BLOCK": variant.shape.block,
    }
