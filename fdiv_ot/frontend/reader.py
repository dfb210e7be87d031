"""Check the user's tensors and turn them into flat float64 sides and costs, differentiably."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..core.autodiff import opaque
from ..core.errors import refuse
from ..core.indexing import along
from ..core.ranks import ALONE, Ranks
from ..core.tuning import UNSORTED_POINTS
from ..geometry.cost import Cost
from ..geometry.matrix import Matrix
from ..geometry.points import NAMED_COSTS
from .batch import Batch, Frame, Side
from .checks import FORBIDDEN, check_forbidden, check_tensor
from .settings import Settings

# A positive weight is raised to at least this share of its side's mass, since powers of smaller ones would overflow.
MIN_WEIGHT_SHARE = 1e-30
# A mass may exceed the total weight by this share, so that weights in float32 can be moved whole.
MASS_ROUNDING = 1e-6
MASKS = {"a": "x_mask", "b": "y_mask"}
OR_IGNORE = "or pass empty='ignore' to a loss"


@dataclass
class DeferredChecks:
    """Checks of values whose outcomes are read all at once, so that the host waits for a GPU only once."""

    faults: list[Tensor] = field(default_factory=list)  # (B, 1) each: True for the items that fail a check
    totals: list[Tensor] = field(default_factory=list)  # numbers that should be finite

    def any_failed(self) -> bool:
        return bool(torch.cat([*self.faults, (0 * torch.stack(self.totals)).isnan()[:, None]]).any())


@dataclass
class Reader:
    """A builder of checked sides and costs. With check_finite=False, it also collects the batch's NaN mask."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    point_dtype: torch.dtype
    device: torch.device
    settings: Settings
    nan_mask: Tensor | None
    deferred: DeferredChecks | None = None  # if given, the checks of values are recorded there and raise nothing
    fills_empty: bool = False  # whether a side without weight gets equal weights, for a result that will be ignored

    @classmethod
    def after(cls, frame: Frame, side: Side, settings: Settings) -> "Reader":
        """Return a reader for further sides and costs of a batch that has been read, on the device of `side`."""
        return cls(frame.shape, frame.dtype, frame.point_dtype, side.weights.device, settings, frame.nan_mask)

    def side(self, name: str, weights: Tensor | None, mask: Tensor | None, count: int) -> Side:
        """Read the weights called `name` and the mask of `count` points. Missing weights are all 1."""
        mask = None if mask is None else opaque(lambda plain: self._flat(plain, 1, torch.bool), mask)
        if weights is None:
            ones = torch.ones(math.prod(self.shape), count, dtype=torch.float64, device=self.device)
            return Side(ones if mask is None else ones * mask, mask)
        weights = self._flat(weights, 1)
        given = weights if mask is None else weights.where(mask, 0)
        weights = self.finite(name, given, 1 / count)
        self._refuse(weights.amin(1, True) < 0, f"{name} has a negative weight", "Make it zero or more.")
        return Side(weights if mask is None or weights is given else weights * mask, mask)

    def normalised(self, name: str, side: Side, uniform: bool, ranks: Ranks) -> Side:
        """Scale the weights to unit mass over all `ranks`, and refuse a side without mass.

        Unless the problem is balanced, weights that the user gave keep their mass. `uniform` says that none were given.
        """
        weights, is_ignored = side.weights, None
        if self.fills_empty:
            is_ignored = ranks.sum(weights.detach().sum(1, True)) == 0
            weights = weights.masked_fill(is_ignored, 1)
        mass = ranks.sum(weights.sum(1, True))
        if side.mask is not None or not uniform:
            self._refuse_empty(name, side.mask, mass, ranks)
        if not uniform:
            margin = torch.addcmul(weights, mass, weights.sign(), value=-MIN_WEIGHT_SHARE).detach()
            weights = weights - margin.clamp_max(0)  # this raises tiny weights, and leaves their gradients alone
        if self.settings.mass is not None:
            self._refuse_too_light(name, torch.ones_like(mass) if uniform else mass.detach(), is_ignored)
        return replace(side, weights=weights / mass if uniform or self.settings.balanced else weights)

    def with_points(self, name: str, points: Tensor, side: Side) -> Side:
        """Add the points to a side. Padding is overwritten with the first real point, so its values never count."""
        points = self._flat(points, 2)
        if side.mask is not None:
            mask = side.mask[..., None]
            exists, first = mask.max(1, True)
            real = points.detach().gather(1, first.expand(-1, -1, points.shape[2]))
            points = points.where(mask, real.where(exists, 0))
        return replace(side, points=self.finite(name, points, 0.0))

    def ordered(self, side: Side) -> Side:
        """Sort a side's points into the order that the backend prefers, unless they are few or the cost a callable."""
        assert side.points is not None
        if side.points.shape[1] <= UNSORTED_POINTS or callable(self.settings.cost):
            return side
        ordered = replace(side, order=opaque(self.settings.backend_on(self.device).order, side.points, side.weights))
        return replace(ordered, weights=ordered.arranged(side.weights), points=ordered.arranged(side.points))

    def between(self, x: Side, y_share: Side) -> Batch:
        """Return the batch of problems between two sides. The columns of all ranks are gathered first."""
        y = y_share if self.settings.ranks is ALONE else self._gathered(y_share)
        with self.settings.ranks.together(x.weights):
            cost = self._cost(x, y)
        return self.batch(cost, x, y, y_share)

    def matrix(self, name: str, values: Tensor, x: Side, y: Side) -> Matrix:
        """Read a cost matrix. Padding gets the cost 0, and costs of FORBIDDEN or more become +inf."""
        values = self._flat(values, 2)
        if x.mask is not None:
            values = values.where(x.mask[:, :, None], 0)
        if y.mask is not None:
            values = values.where(y.mask[:, None], 0)
        values = self.finite(name, values, 0.0, forbidding=True)
        if values.detach().max() >= FORBIDDEN:
            check_forbidden(name, values, x.weights, y.weights, self.settings.phi, self.exact_sides, self.shape)
            values = values.where(values < FORBIDDEN, math.inf)
        return Matrix(values)

    @property
    def exact_sides(self) -> tuple[bool, bool]:
        """Whether every row, and every column, needs a partner here. That of a column may be on another rank."""
        rows, columns = (rho == math.inf and self.settings.mass is None for rho in self.settings.rho)
        return rows, columns and not self.settings.is_shared

    def batch(self, cost: Cost, x: Side, y: Side, y_share: Side) -> Batch:
        """Assemble the batch. An item with non-finite input on one rank gets a NaN mask on all."""
        nan_mask = self.nan_mask
        if not self.settings.check_finite and self.settings.ranks is not ALONE:
            nan_mask = x.weights.new_zeros(len(x.weights)) if nan_mask is None else nan_mask
            nan_mask = nan_mask + self.settings.ranks.sum(nan_mask.detach())
        return Batch(self.shape, self.dtype, self.point_dtype, nan_mask, cost, x, y, y_share)

    def _gathered(self, share: Side) -> Side:
        """Join the shares that all ranks hold of a side, and sort the whole."""
        assert share.points is not None
        gather, points = self.settings.ranks.gather, share.unsorted(share.points)
        mask = None if share.mask is None else gather(share.mask.byte()).bool()
        return self.ordered(Side(gather(share.unsorted(share.weights)), mask, gather(points)))

    def _cost(self, x: Side, y: Side) -> Cost:
        cost = self.settings.cost
        assert x.points is not None and y.points is not None
        if not callable(cost):
            return NAMED_COSTS[cost](x.points, y.points)
        clouds = (side.to(self.point_dtype).reshape(*self.shape, *side.shape[1:]) for side in (x.points, y.points))
        values, wanted = cost(*clouds), (*self.shape, x.points.shape[1], y.points.shape[1])
        check_tensor("cost(x, y)", values, "(..., n, m)")
        if values.shape != wanted:
            raise ValueError(f"cost(x, y) has shape {tuple(values.shape)}. Return one per pair, {wanted}.")
        return self.matrix("cost(x, y)", values, x, y)

    def _flat(self, value: Tensor, own: int, dtype: torch.dtype = torch.float64) -> Tensor:
        """Return a copy that is broadcast to the batch, with one dimension B before its `own` last ones."""
        tail = value.shape[-own:]
        copy = value.to(dtype, copy=True, memory_format=torch.contiguous_format)
        copy = copy if copy.shape[:-own] == self.shape else copy.expand(*self.shape, *tail)
        return copy if len(self.shape) == 1 else copy.reshape(-1, *tail)

    def _refuse(self, faulty: Tensor, fault: str, remedy: str) -> None:
        if self.deferred is None:
            refuse(faulty, self.shape, fault, remedy)
        else:
            self.deferred.faults.append(faulty)

    def _refuse_empty(self, name: str, mask: Tensor | None, mass: Tensor, ranks: Ranks) -> None:
        if mask is not None and self.deferred is None and not self.fills_empty:
            remedy = f"Mark at least one real point with True, {OR_IGNORE}."
            self._refuse(ranks.sum(mask.sum(1)) == 0, f"{MASKS[name]} is all False", remedy)
        self._refuse(mass == 0, f"{name} is all zero", f"Give some real point a weight, {OR_IGNORE}.")

    def _refuse_too_light(self, name: str, total: Tensor, is_ignored: Tensor | None) -> None:
        """Refuse the items whose `total` weight (B, 1) on a side is less than the mass that is to be moved."""
        mass = self.settings.mass or 0.0
        too_light = total * (1 + MASS_ROUNDING) < mass
        too_light = too_light if is_ignored is None else too_light & ~is_ignored
        too_light = too_light if self.nan_mask is None else too_light & (self.nan_mask == 0)[:, None]
        remedy = f"Lower mass, or raise {name}. Without weights, a side weighs 1."
        self._refuse(too_light, f"mass={mass:g} cannot be moved: it exceeds the total weight of {name}", remedy)

    def finite(self, name: str, values: Tensor, filler: float, forbidding: bool = False) -> Tensor:
        """Check `values` (B, ...) for NaN and inf. With `forbidding`, +inf is allowed.

        With check_finite=False, a faulty item is added to the NaN mask instead, and all its values become `filler`.
        """
        total = values.detach().sum()
        if self.deferred is not None:
            self.deferred.totals.append(total)
        if self.deferred is not None or math.isfinite(total):
            return values
        valid, fault = (values > -math.inf, "NaN or -inf") if forbidding else (values.isfinite(), "NaN or inf")
        faulty = ~valid.flatten(1).all(1)
        if not faulty.any():
            return values
        if self.settings.check_finite:
            remedy = "Mask such points, or pass check_finite=False to get a NaN loss for the item."
            refuse(faulty, self.shape, f"{name} has {fault}", remedy)
        replaced = along(faulty, values)
        nans = values.new_zeros(len(values)).masked_fill(faulty, math.nan)
        nan_mask = values.where(replaced, 0).flatten(1).sum(1) * nans
        self.nan_mask = nan_mask if self.nan_mask is None else self.nan_mask + nan_mask
        return values.where(~replaced, filler)
