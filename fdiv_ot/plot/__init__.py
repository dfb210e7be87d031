"""Draw clouds and transport plans with Matplotlib."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError('fdiv_ot.plot needs Matplotlib. Run: pip install ".[plot]"') from error

from fdiv_ot.plot.cells import sparsity
from fdiv_ot.plot.points import clouds

__all__ = ["clouds", "sparsity"]
