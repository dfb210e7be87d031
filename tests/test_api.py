"""The released names and signatures. They may be added to, never changed."""

import dataclasses
import inspect
import json
from importlib import import_module

import fdiv_ot
from fdiv_ot import data, plot
from tests.support import ROOT

RELEASED = ROOT / "tests" / "released_api.json"


def parameters(function):
    return [
        "*" * (each.kind == each.KEYWORD_ONLY) + each.name + f"={each.default!r}" * (each.default is not each.empty)
        for each in inspect.signature(function).parameters.values()
    ]


def surface():
    found = {"Solution": [field.name for field in dataclasses.fields(fdiv_ot.Solution) if field.name[0] != "_"]}
    for module in (fdiv_ot, data, plot):
        for name in module.__all__:
            value, name = getattr(module, name), f"{module.__name__}.{name}"
            found[name] = parameters(value) if inspect.isfunction(value) else []
            for member, method in vars(value).items() if inspect.isclass(value) else ():
                if member[0] != "_" or (member == "__init__" and value is not fdiv_ot.Solution):
                    found[f"{name}.{member}"] = parameters(method) if inspect.isfunction(method) else []
    return found


def test_the_public_surface_is_the_released_one():
    assert surface() == json.loads(RELEASED.read_text())


def test_moved_modules_keep_their_names():
    for old, new, name in [
        ("settings", "settings", "Settings"),
        ("inputs.settings", "settings", "Settings"),
        ("outputs.transport", "prepared", "transport"),
    ]:
        assert getattr(import_module(f"fdiv_ot.{old}"), name) is getattr(import_module(f"fdiv_ot.frontend.{new}"), name)
