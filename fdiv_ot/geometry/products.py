"""Large float32 matrix products on the CPU, by the quicker of the two libraries that torch ships.

Torch sends a matrix product to MKL, and a convolution to oneDNN. A convolution with filters of size 1 is a matrix
product, and on an AMD EPYC with AVX-512 it takes about half of MKL's time.
"""

import os
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv2d

from ..core.tuning import CONVOLVED_NUMBERS, CONVOLVED_ROWS, MIN_CONVOLVED_LENGTH, MIN_CONVOLVED_WORK

# With either of these environment variables, oneDNN may round its inputs to bfloat16.
PRECISION_VARIABLES = "ONEDNN_DEFAULT_FPMATH_MODE", "DNNL_DEFAULT_FPMATH_MODE"


def inner_products(x: Tensor, y: Tensor, out: Tensor) -> Tensor:
    """Write x yᵀ (B, n, m) to `out` and return it, for x (B, n, d) and y (B, m, d) on the CPU. It ignores autocast."""
    if not _suits_convolution(x, y):
        return torch.bmm(x, y.mT, out=out)
    (items, n, d), m = x.shape, y.shape[1]
    width = min(m, max(1, CONVOLVED_NUMBERS // max(d, min(n, CONVOLVED_ROWS))))
    height = CONVOLVED_NUMBERS // width
    with torch.autocast("cpu", enabled=False):
        for item, i, j in product(range(items), range(0, n, height), range(0, m, width)):
            # The rows of x are the pixels of an image with its channels last, and the rows of y are the filters.
            image = x[item, None, None, i : i + height].contiguous().permute(0, 3, 1, 2)
            filters = y[item, j : j + width, :, None, None].contiguous()
            out[item, i : i + height, j : j + width] = conv2d(image, filters)[0, :, 0].T
    return out


def empty_matrices(items: int, n: int, m: int, dtype: torch.dtype) -> Tensor:
    """Allocate a tensor (B, n, m) through NumPy. It asks the system for huge pages, whose first use is far quicker."""
    return torch.from_numpy(np.empty((items, n, m * dtype.itemsize), np.uint8)).view(dtype)


def keeps_float32(operation: str) -> bool:
    """Return whether torch's flags leave all digits to a float32 "matmul" or "conv" on the CPU."""
    setting = getattr(getattr(torch.backends.mkldnn, operation, None), "fp32_precision", None)  # since torch 2.9
    return setting in ("none", "ieee") if setting else torch.get_float32_matmul_precision() == "highest"


def _suits_convolution(x: Tensor, y: Tensor) -> bool:
    n, d = x.shape[1:]
    if x.dtype != torch.float32 or d < MIN_CONVOLVED_LENGTH or n * y.shape[1] * d < MIN_CONVOLVED_WORK:
        return False
    # If anything allows fewer digits, all products take the same route, so that a check of one holds for the others.
    is_precise = keeps_float32("conv") and keeps_float32("matmul") and not any(map(os.getenv, PRECISION_VARIABLES))
    return is_precise and torch.backends.cpu.get_cpu_capability() == "AVX512"
