"""Read format 1, in which a pickled `Solution` holds the solver's own objects.

They load as the present classes of the same path, or as the placeholder classes of `paths.py`. So only their `vars()`
and tuple positions are read here, and the names in this file must not follow renames in the solver.
"""

from typing import Any

import torch
from torch import Tensor

from .form import Form

RESULTS = "cost", "objective", "f", "g", "epsilon", "marginal_error", "duality_gap", "iterations", "converged"
# These are the positions of ε, g and z in the iterate of format 1.
EPSILON, G, Z = 0, 1, 4


def migrated(transport: Any) -> Form:
    """Convert the `Transport` of a format-1 pickle to the present stored form."""
    batch, settings, optimum = (vars(vars(transport)[name]) for name in ("batch", "settings", "optimum"))
    cost, x, y = (vars(batch[name]) for name in ("cost", "x", "y"))
    iterate = tuple(optimum["iterate"])

    def plain(values: Any, order: Tensor | None = None) -> Any:
        """Give flat values the user's shape and order. `order` (B, n) holds the user's index of each point."""
        if values is None:
            return None
        if order is not None:
            values = values[torch.arange(len(order), device=order.device)[:, None], order.argsort(1)]
        return values.detach().reshape((*batch["shape"], *values.shape[1:])).contiguous()

    return Form(
        options={name: value for name, value in settings.items() if name != "ranks"},
        x=plain(x["points"], x["order"]),
        y=plain(y["points"], y["order"]),
        C=plain(cost.get("values")),
        pairs=None,
        a=plain(x["weights"], x["order"]),
        b=plain(y["weights"], y["order"]),
        x_mask=plain(x["mask"]),
        y_mask=plain(y["mask"]),
        faulty=None if batch["poison"] is None else plain(batch["poison"].isnan()),
        dtype=str(batch["dtype"]).removeprefix("torch."),
        point_dtype=str(batch["point_dtype"]).removeprefix("torch."),
        epsilon=plain(iterate[EPSILON][:, 0]),
        g=plain(iterate[G], y["order"]),
        z=plain(iterate[Z], x["order"]),
    )
