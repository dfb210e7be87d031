"""The package's layers: each imports only from those below it, and no modules import each other in a cycle."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest

from tests.support import ROOT

# From the bottom up. Folders that share a layer do not import each other.
LAYERS = [
    ["formulas"],
    ["divergences", "data", "plot"],
    ["core"],
    ["geometry"],
    ["backends"],
    ["assignment"],
    ["solver"],
    ["autograd"],
    ["frontend"],
    ["stored"],
    ["solution"],
    ["problems"],
    ["api", "barycenters", "dual", "gromov", "paper"],
    ["nn", "precompiling", "selftest"],
]
HEIGHT = {folder: height for height, layer in enumerate(LAYERS) for folder in layer}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted((ROOT / "fdiv_ot").rglob("*.py"))
}
MAX_FILES_WITH_RANKS = 15


def nodes_of(module):
    return list(ast.walk(ast.parse(FILES[module].read_text())))


def imports_of(module):
    """Return the package's modules that this one imports, also inside functions."""
    package = module if FILES[module].name == "__init__.py" else module.rpartition(".")[0]
    found = set()
    for node in nodes_of(module):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            found |= {f"{source}.{name.name}" if f"{source}.{name.name}" in FILES else source for name in node.names}
    return found & FILES.keys()


def folder_of(module):
    return module.split(".")[1]


def test_imports_go_downwards():
    imports = [(module, other) for module in FILES.keys() - {"fdiv_ot"} for other in imports_of(module)]
    assert ("fdiv_ot.solver.driver", "fdiv_ot.core.trace") in imports
    assert not [module for module, other in imports if other == "fdiv_ot"]
    crossing = [(module, other) for module, other in imports if folder_of(module) != folder_of(other)]
    assert not [pair for pair in crossing if HEIGHT[folder_of(pair[0])] <= HEIGHT[folder_of(pair[1])]]


def test_there_is_no_cycle():
    assert len(list(TopologicalSorter({module: imports_of(module) for module in FILES}).static_order())) == len(FILES)


def test_few_files_know_the_ranks():
    """The others reduce through a `Marginal`, which serves one process and many alike."""

    def names(module):
        return {getattr(node, key, None) for node in nodes_of(module) for key in ("id", "attr", "arg")}

    knowing = [module for module in FILES if names(module) & {"Ranks", "ALONE", "ranks_of"} or _reads_ranks(module)]
    assert "fdiv_ot.core.marginal" in knowing and len(knowing) <= MAX_FILES_WITH_RANKS, knowing


def _reads_ranks(module):
    """Whether it reads `ranks` of a problem or of the settings. Graph code has an array of that name too."""
    return bool(re.search(r"(settings|problem|self|rows|side)\.ranks\b", FILES[module].read_text()))


def test_nothing_outside_geometry_asks_for_the_kind_of_cost():
    asking = re.compile(
        r"(isinstance|issubclass|type)\(.*\b(Points|Matrix)\b|\bis (not )?(Quadratic|Euclidean|Cityblock)"
    )
    assert not [name for name, path in FILES.items() if ".geometry." not in name and asking.search(path.read_text())]


@pytest.mark.parametrize("folder", HEIGHT)
def test_every_module_says_what_it_does(folder):
    modules = [module for module in FILES if module.split(".")[1:2] == [folder]]
    assert modules and all(ast.get_docstring(ast.parse(FILES[module].read_text())) for module in modules)
