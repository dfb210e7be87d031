"""Format results as Markdown, and write them into the marked parts of the docs."""

import os
import platform
import re
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

import torch

from .check import TOLERANCE
from .timing import MAX_RUNS, REPEAT_SECONDS

PACKAGES = (
    "fdiv-ot",
    "torch",
    "numpy",
    "numba",
    "pot",
    "regot",
    "ott-jax",
    "jax",
    "geomloss",
    "pykeops",
    "pykdtree",
    "scipy",
    "lap",
    "multiscaleot",
)

METHOD = (
    "Times run from float32 points to loss and gradient, compiled and warmed, with all cores: the median of up "
    f"to {MAX_RUNS} runs within {REPEAT_SECONDS:g} s, so one run where it takes longer. The error is the L1 "
    "error of both marginals (the worst item's in a batch), recomputed in float64 outside the solver; an "
    f"answer passes at {TOLERANCE:g}. Each peer's method and tolerance are searched off the clock for the "
    "quickest that passes; fdiv_ot keeps its defaults. A ratio is the peer's time over ours, so below 1 we "
    "lose; ≥ marks a peer that stopped before it passed. *Above exact* is the cost of a solver's plan over that "
    "of `permutation()`. *Bare passes* is our time over that of one thread which, told the pairs of our plan, finds "
    "each one's squared distance and adds it to its row and its column."
)


def table(caption: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return f"{caption}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines)


def duration(seconds: float) -> str:
    return f"{_figure(1000 * seconds)} ms" if seconds < 1 else f"{_figure(seconds)} s"


def factor(ratio: float) -> str:
    return f"{_figure(ratio)}×"


def percent(share: float) -> str:
    return f"{round(100 * share, 2) + 0.0:.2f}%"


def gigabytes(size: float) -> str:
    return f"{size / 1e9:.2f} GB"


def error(value: float | None) -> str:
    if value is None:
        return "no plan"
    return f"{value:.1e}" if value <= TOLERANCE else f"{value:.1e} (fails)"


def hardware(device: str) -> str:
    """Name the processor, and the GPU if one is used. Each table does so, since tables can be rerun one at a time."""
    processor = f"{_processor()} with {os.cpu_count()} cores"
    return f"{torch.cuda.get_device_name(device)} and {processor}" if torch.device(device).type == "cuda" else processor


def software() -> str:
    """Describe the system and the versions of the packages, in one line."""
    parts = [f"{platform.system()}, Python {platform.python_version()}"]
    if core := os.environ.get("OPENBLAS_CORETYPE"):
        parts.append(f"OpenBLAS held to its {core} kernels")
    installed = {package.name.lower().replace("_", "-"): package for package in metadata.distributions()}
    parts.append(", ".join(f"{name} {installed[name].version}" for name in PACKAGES if name in installed))
    return "; ".join(parts) + "."


def replace_marked(page: Path, name: str, text: str) -> bool:
    """Put `text` between `<!-- name -->` and `<!-- /name -->`. Return False if the page has no such markers."""
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    pattern = re.compile(f"{re.escape(opening)}.*?{re.escape(closing)}", re.DOTALL)
    updated, count = pattern.subn(lambda _: f"{opening}\n{text}\n\n{closing}", page.read_text("utf-8"))
    page.write_text(updated, "utf-8")
    return count > 0


def _figure(value: float) -> str:
    return f"{value:.3g}" if value < 100 else f"{value:,.0f}"


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return match[1] if match else platform.processor() or platform.machine()
