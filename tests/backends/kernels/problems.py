"""Where the Triton kernels run, and small problems on that device."""

from functools import partial

import torch

from fdiv_ot.backends.triton import compiler
from tests.backends import compare

DEVICE = "cuda" if torch.cuda.is_available() and not compiler.INTERPRETED else "cpu"
EMULATED = DEVICE == "cpu" and not compiler.INTERPRETED

random = partial(compare.random, device=DEVICE)
problem_of = partial(compare.problem_of, device=DEVICE)
