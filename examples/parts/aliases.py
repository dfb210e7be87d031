"""Make `examples.NAME` an alias of `examples.parts.NAME`, for imports, configs and pickles that use that path."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

NAMES = "clouds", "common", "flow", "panels", "populations", "scores", "shapes"
MATCHING_NAMES = "matching_baseline", "matching_pairs", "matching_report"
ALIASES = {f"examples.{name}": f"examples.parts.{name}" for name in NAMES + MATCHING_NAMES}


class _Aliases(MetaPathFinder, Loader):
    """Imports a module only when it is asked for, and hands out that very module under both names."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in ALIASES else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(ALIASES[module.__name__])


def keep_importable() -> None:
    """Install the import hook that resolves the aliases."""
    sys.meta_path.append(_Aliases())
