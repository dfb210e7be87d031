"""Read a user's potentials, and take their c-transforms differentiably, also to points that a solve has not seen."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from ..autograd.dual import Transform
from ..backends import Backend, backend_for
from ..core.autodiff import opaque
from ..core.errors import refuse
from ..core.records import Iterate
from ..geometry.slack import gauge_of
from .batch import Batch, Side
from .clouds import source_batch
from .option_checks import check_choice
from .prepared import problem_of, served
from .settings import Settings
from .transport import Transport


def given_epsilon(epsilon: Any, source: str) -> Any:
    """Refuse epsilon=None where there is no default. `source` is the call that would give one."""
    if epsilon is None:
        raise TypeError(f"epsilon must be a number here, got None. {source}.epsilon gives the default.")
    return epsilon


def read_potential(name: str, values: Tensor, side: Side, shape: tuple[int, ...]) -> Tensor:
    """Return a side's potential as (B, n), in float64 and in the solver's order, with 0 on padding."""
    values = values.double().expand(*shape, -1).reshape(-1, values.shape[-1])
    values = values if side.mask is None else values.where(side.mask, 0)
    refuse(~values.isfinite().all(1), shape, f"{name} has NaN or inf", "Pass a finite potential.")
    return side.arranged(values).clone()


def transformed(batch: Batch, settings: Settings, g: Tensor, epsilon: Tensor) -> tuple[Backend, Iterate]:
    """Return the backend on a batch, and the detached iterate of g (B, m) at `epsilon` (B, 1)."""

    def run(g: Tensor, epsilon: Tensor, *tensors: Tensor) -> tuple[Backend, Iterate]:
        def run_on(name: str) -> tuple[Backend, Iterate]:
            backend = backend_for(name, problem_of(batch, settings, *tensors), g)
            return backend, backend.transform_once(g, epsilon)

        return served(run_on, batch, settings)

    return opaque(run, g, epsilon, batch.x.weights, batch.y.weights, *batch.cost.tensors)


def differentiable_transform(batch: Batch, settings: Settings, g: Tensor, epsilon: Tensor) -> Tensor:
    """Return the c-transform (B, n) of g, in the solver's order. Every row of the batch must have a weight."""
    return Transform(*transformed(batch, settings, g, epsilon))(g, batch.y.weights, *batch.cost.tensors)[0]


def potential_at(transport: Transport, potentials: tuple[Tensor, Tensor], points: Tensor, side: str) -> Tensor:
    """Return one side's potential at new points, as the c-transform of the other of the solution's f and g."""
    check_choice("side", side, ("x", "y"))
    batch, settings, optimum = transport.batch, replace(transport.settings, group=None), transport.optimum
    if batch.y.points is None:
        raise ValueError("potential() needs points, which solve_cost was not given. Use c_transform with new costs.")
    known = batch.y if side == "x" else batch.x
    values = known.arranged(potentials[side == "x"].reshape(len(known.weights), -1).nan_to_num(0))
    if not transport.is_implicit:
        assert known.points is not None
        known = replace(known, weights=known.weights.detach(), points=known.points.detach())
    price: Tensor | float = 0.0
    if side == "x":
        batch = source_batch(replace(batch, y=known), points, settings)
    else:  # The transposed problem measures f from the price of a partial plan, and g from 0.
        price = gauge_of(optimum.problem, transport.potentials[1])
        batch = source_batch(replace(batch, x=known), points, settings, side="y")
        settings = replace(settings, unbalanced=settings.rho[::-1])
    found = differentiable_transform(batch, settings, values + price, optimum.iterate.epsilon) + price
    return batch.float64_result(batch.x.restored(found))
