"""The versioned state that a `Solution` is pickled as."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from ..core.autodiff import opaque
from ..frontend.transport import Transport
from . import format1
from .form import Form, form_of, transport_of

# Raise this when an older release would misread the state, and add the migration to `Stored.form`.
FORMAT = 3
# Format 3 adds partial transport and sparse costs. A problem with neither is marked as 2, which more releases open.
PLAIN_FORMAT = 2


@dataclass(frozen=True)
class Stored:
    """A solved problem as it was loaded. It is read on first use, since tensors may be blank while a file loads."""

    format: int
    content: Any
    stats: Mapping[str, Any]  # what `Solution.stats` returns

    @property
    def form(self) -> Form:
        return format1.migrated(self.content) if self.format == 1 else self.content

    def rebuilt(self) -> Transport:
        with torch.inference_mode(False):  # the result is cached, so it must not depend on where it is first used
            return opaque(lambda: transport_of(self.form))


def packed(results: dict[str, torch.Tensor], stats: Mapping[str, Any], origin: Transport | Stored) -> dict[str, Any]:
    """Return the state to pickle for a `Solution` whose public fields are `results`."""
    form = origin.form if isinstance(origin, Stored) else form_of(origin)
    is_plain = form["options"].get("mass") is None and form.get("pairs") is None
    return {"format": PLAIN_FORMAT if is_plain else FORMAT, "results": results, "stats": dict(stats), "problem": form}


def unpacked(state: Mapping[str, Any]) -> tuple[dict[str, torch.Tensor], Stored]:
    """Split a pickled state of any known format into the public fields and the stored problem."""
    if "format" not in state:
        return {name: state[name] for name in format1.RESULTS}, Stored(1, state["_transport"], {})
    if state["format"] > FORMAT:
        raise ValueError(
            f"This Solution was stored in format {state['format']} by a newer fdiv_ot, and this one reads "
            f"up to format {FORMAT}. Upgrade fdiv_ot to open it."
        )
    return state["results"], Stored(state["format"], state["problem"], state.get("stats", {}))
