"""Read a cloud from a NumPy file."""

from pathlib import Path
from tokenize import TokenError

import numpy as np

from fdiv_ot.data.arguments import Columns
from fdiv_ot.data.table.columns import select_columns


def read_array(path: Path, columns: Columns | None) -> np.ndarray:
    try:
        # Mapping never unpickles, and a header that overstates the shape allocates nothing.
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OverflowError, SyntaxError, TokenError) as error:
        raise ValueError(f"not a complete .npy file of numbers ({error}). Write it with numpy.save.") from error
    if array.ndim != 2 or array.dtype.kind not in "fiu":
        raise ValueError(
            f"expected real numbers of shape (n, d), found {array.dtype} of shape {array.shape}. "
            "Save one cloud, with one point a row."
        )
    if columns is not None:
        return np.array(array[:, select_columns(columns, [], array.shape[1])], dtype=np.float64)
    return np.array(array, dtype=np.float64)
