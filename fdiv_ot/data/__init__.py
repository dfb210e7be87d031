"""Generate sample point clouds, and read and write clouds in common file formats."""

from fdiv_ot.data.load import load_points
from fdiv_ot.data.pairs import PAIRS, sample_pair
from fdiv_ot.data.save import save_points
from fdiv_ot.data.shapes import SHAPES, sample_shape

__all__ = ["PAIRS", "SHAPES", "load_points", "sample_pair", "sample_shape", "save_points"]
