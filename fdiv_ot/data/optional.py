"""Import the libraries of the `data` extra when a file needs them."""

from importlib import import_module
from types import ModuleType


def require(module: str, package: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f'Reading this file needs {package}. Run: pip install ".[data]"') from error
