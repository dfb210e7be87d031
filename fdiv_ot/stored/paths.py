"""Keep every class path that a format-1 pickle may name importable, with placeholder classes for those that are gone.

A real class at one of these paths is loaded in place of a placeholder, so it must accept the old contents. A `Record`
must stay a class with a `__dict__` and no `__setstate__`, and a `Row` a NamedTuple that takes as many fields as it did.
Any other change needs a new name or file.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

PACKAGE = "fdiv_ot"


class Record:
    """The placeholder class for an object with attributes. Unpickling does not call `__init__`."""

    def __init__(self, *_: Any, **__: Any) -> None:
        raise TypeError(f"{type(self).__module__}.{type(self).__name__} remains only to open old pickles.")


class Row(tuple):
    """The placeholder class for a NamedTuple."""

    def __new__(cls, *fields: Any) -> "Row":
        return super().__new__(cls, fields)

    def __getnewargs__(self) -> tuple:
        return tuple(self)


# For each module and name, this gives the kind of placeholder class, or None for the public object of that name.
PATHS: dict[str, dict[str, type | None]] = {
    "backends": {},
    "backends.numba": {},
    "backends.numba.backend": {"NumbaBackend": Record},
    "backends.numba.layout": {"Layout": Record},
    "backends.numba.slopes": {"Slopes": Row},
    "backends.tiled": {"Backend": Record},
    "backends.triton": {},
    "backends.triton.backend": {"Latest": Row, "TritonBackend": Record},
    "backends.triton.fallback": {"FallingBack": Record},
    "backends.triton.layout": {"Layout": Record},
    "backends.triton.precision": {"Precision": Row},
    "backends.triton.tiles": {"Pairs": Row},
    "batch": {"Batch": Record, "Side": Record},
    "costs": dict.fromkeys(("Cityblock", "Euclidean", "Matrix", "Points", "Quadratic"), Record),
    "couplings": {"Coupling": Row},
    "data._load": {"load_points": None},
    "data._pairs": {"sample_pair": None},
    "data._save": {"save_points": None},
    "data._shapes": {"sample_shape": None},
    "divergences": {
        **dict.fromkeys(("ChiSquared", "Jeffreys", "JensenShannon", "KullbackLeibler", "Triangular"), Record),
        **dict.fromkeys(("ReverseChiSquared", "ReverseKullbackLeibler", "SquaredHellinger"), Record),
    },
    "problem": {"Entries": Row, "Iterate": Row, "Problem": Record, "Pulled": Row},
    "ranks": {"Ranks": Record},
    "settings": {"Settings": Record},
    "solver": {},
    "solver.measures": {"Progress": Row},
    "solver.optimum": {"ConvergenceWarning": None, "Optimum": Record},
    "solver.warm": {"Start": Row},
    "transport": {"Transport": Record},
}
# These modules have moved, but their names can still be imported from where they were.
MOVED = {
    **{old + name: f"frontend.{name}" for old in ("", "inputs.") for name in ("batch", "checks", "settings")},
    **{f"inputs.{name}": f"frontend.{name}" for name in ("clouds", "empty", "mistakes", "reader")},
    **dict.fromkeys(("couplings", "outputs.couplings"), "core.coupling"),
    **dict.fromkeys(("operators", "outputs.operators"), "frontend.plan_products"),
    **dict.fromkeys(("transport", "outputs", "outputs.transport"), "frontend.prepared"),
    **dict.fromkeys(("loss", "outputs.values"), "frontend.loss"),
    "inputs": "frontend.clouds",
    "costs": "geometry.points",
}
MODULES = {f"{PACKAGE}.{module}": PATHS.get(module, {}) for module in PATHS | MOVED}


def keep_importable() -> None:
    """Add the old names to the listed modules that are loaded, and to the others as soon as they are imported."""
    for name in MODULES.keys() & sys.modules.keys():
        _complete(sys.modules[name])
    sys.meta_path.insert(0, _Finder())


def _complete(module: ModuleType) -> None:
    """Give a module the names of the one that it has moved to, and placeholders for the listed names it lacks."""
    if home := MOVED.get(module.__name__.removeprefix(f"{PACKAGE}.")):
        names = vars(import_module(f"{PACKAGE}.{home}"))
        vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})
    for name, kind in MODULES[module.__name__].items():
        if name in vars(module):
            continue
        if kind is None:
            setattr(module, name, _public(name, module))
        else:
            setattr(module, name, type(name, (kind,), {"__module__": module.__name__}))


def _public(name: str, module: ModuleType) -> Any:
    """Return the object that the module's own package exports under this name, or else the top package."""
    package = sys.modules[module.__name__.rpartition(".")[0]]
    return getattr(package if name in getattr(package, "__all__", ()) else sys.modules[PACKAGE], name)


class _Finder:
    """An import finder for the listed modules. It asks the later finders, and falls back to an empty package."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name not in MODULES:
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        specs = (finder.find_spec(name, path, target) for finder in later if hasattr(finder, "find_spec"))
        spec = next(filter(None, specs), None) or ModuleSpec(name, None, is_package=True)
        spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


class _Loader:
    """An import loader that runs the module's own loader, if it has one, and then adds the old names."""

    def __init__(self, own: Any) -> None:
        self.own = own

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self.own and self.own.create_module(spec)

    def exec_module(self, module: Any) -> None:
        if self.own:
            module.__loader__ = module.__spec__.loader = self.own
            self.own.exec_module(module)
        _complete(module)
