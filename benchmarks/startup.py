"""Time the steps of a training loop in a new process, with and without compiled kernels on disk."""

import os
import subprocess
import sys
import tempfile

from . import report
from .problems import Options

STEPS = 200
LOOP = f"""
import sys, time
import torch

divergence, backend, device = sys.argv[1:]
generator = torch.Generator().manual_seed(0)
x, y = (draw(4, 500, 3, generator=generator).to(device) for draw in (torch.rand, torch.randn))
x.requires_grad_()
start, seconds = time.perf_counter(), []
import fdiv_ot
for _ in range({STEPS}):
    (gradient,) = torch.autograd.grad(fdiv_ot.FDivSinkhornLoss(divergence, backend=backend)(x, y), x)
    x.data -= 50 * gradient
    gradient.cpu()
    seconds.append(-start + (start := time.perf_counter()))
print(seconds[0], max(seconds[1:]), sum(seconds))
"""


def first_call(options: Options) -> str:
    rows, waiting = [], "numba" if options.device == "cpu" else "auto"
    for divergence in ("chi2", "kl"):
        with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as other:
            cases = ("empty", "auto", other), ("empty", waiting, cache), ("warm", "auto", cache)
            for state, backend, folder in cases:
                seconds = _seconds(divergence, backend, options.device, folder)
                rows.append([divergence, state, backend, *map(report.duration, seconds)])
    caption = f"{STEPS} steps that fit 4 x 500 points in a new process. The first step includes `import fdiv_ot`."
    return report.table(caption, ["Divergence", "Cache", "Backend", "First step", "Slowest later step", "Total"], rows)


def _seconds(divergence: str, backend: str, device: str, cache: str) -> list[float]:
    output = subprocess.check_output(
        [sys.executable, "-c", LOOP, divergence, backend, device], env={**os.environ, "NUMBA_CACHE_DIR": cache}
    )
    return [float(word) for word in output.split()[-3:]]
