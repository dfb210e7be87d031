"""Time the first call in a new process, with and without compiled kernels on disk."""

import os
import subprocess
import sys
import tempfile

from . import report
from .problems import Options

FIRST_CALL = """
import sys, time
import torch

divergence, device = sys.argv[1:]
x, y = torch.rand(2, 500, 2, generator=torch.Generator().manual_seed(0)).to(device)
start = time.perf_counter()
import fdiv_ot
imported = time.perf_counter()
x.requires_grad_()
fdiv_ot.FDivSinkhornLoss(divergence)(x, y).backward()
x.grad.cpu()
print(imported - start, time.perf_counter() - imported)
"""


def first_call(options: Options) -> str:
    rows = []
    for divergence in ("chi2", "kl", "reverse_kl"):
        with tempfile.TemporaryDirectory() as cache:
            for state in ("empty", "warm"):
                importing, calling = _seconds(divergence, options.device, cache)
                total = importing + calling
                times = map(report.duration, (importing, calling, total))
                rows.append([divergence, state, *times])
    caption = "Loss and gradient on 500 random points in a new process, not counting `import torch`."
    return report.table(caption, ["Divergence", "Cache", "Import", "First call", "Total"], rows)


def _seconds(divergence: str, device: str, cache: str) -> tuple[float, float]:
    output = subprocess.check_output(
        [sys.executable, "-c", FIRST_CALL, divergence, device], env={**os.environ, "NUMBA_CACHE_DIR": cache}
    )
    importing, calling = map(float, output.split()[-2:])
    return importing, calling
