"""Check the compiled kernels against torch on this machine, time them, and print a report to paste into an issue.

Run it as `python -m fdiv_ot.selftest`. It takes a few minutes, mostly to compile, and exits with 1 if a check fails.
"""

import argparse
import platform
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .api import fdiv_sinkhorn_loss, solve_cost
from .data import sample_shape

# Both backends solve to this `tol`, at the same ε. Their values and gradients must then agree to the second share.
CHECK_TOL = 1e-6
AGREEMENT = 1e-3
TIMED_CALLS = 5


class Case(NamedTuple):
    title: str
    items: int
    points: int
    dimension: int = 3
    options: dict[str, Any] = {}
    is_matrix: bool = False


CHECKS = (
    Case("chi2", 3, 600, options={"epsilon": 1e-3}),
    Case("kl", 3, 600, options={"divergence": "kl", "epsilon": 1e-2}),
    Case("chi2, soft marginals", 2, 600, options={"epsilon": 1e-3, "unbalanced": 1.0}),
    Case("chi2, partial transport", 2, 300, options={"epsilon": 1e-3, "mass": 0.7}),
    Case("chi2, features", 2, 300, 64, {"epsilon": 0.1}),
    Case("chi2, a cost matrix", 2, 300, options={"epsilon": 1e-3}, is_matrix=True),
)
WORKLOADS = (
    Case("chi2", 16, 1024),
    Case("kl", 16, 1024, options={"divergence": "kl"}),
    Case("chi2", 16, 4096),
    Case("chi2", 1, 100_000),
    Case("chi2, features", 1, 2048, 128),
    Case("chi2, a cost matrix", 16, 512, is_matrix=True),
)


def report(device: torch.device) -> Iterator[tuple[str, bool]]:
    """Yield each line of the report as soon as it is known, with whether it tells of a failure."""
    backend = "triton" if device.type == "cuda" else "numba"
    yield from ((line, False) for line in _environment(device))
    for heading, cases, run in (
        (f"The backend {backend!r} against 'torch', by relative error:", CHECKS, _check),
        (f"Loss and gradient at the defaults, as the median of {TIMED_CALLS} calls:", WORKLOADS, _timing),
    ):
        yield f"\n{heading}", False
        for case in cases:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("error")
                    text, has_failed = run(case, device, backend)
            except Exception as error:  # Whatever a kernel does wrong belongs in the report.
                text, has_failed = f"{type(error).__name__}: {error}", True
            verdict = "FAILED" if has_failed else "ok"
            yield f"  {verdict:6} {case.title}, {case.items} x {case.points:,}: {text}", has_failed


def _environment(device: torch.device) -> Iterator[str]:
    yield f"Python {platform.python_version()} on {platform.platform()}"
    yield ", ".join(f"{name} {_version(name)}" for name in ("fdiv-ot", "torch", "triton", "numba"))
    if device.type == "cuda":
        card, runtime = torch.cuda.get_device_properties(device), torch.version.hip or torch.version.cuda
        size = f"{card.multi_processor_count} multiprocessors, {card.total_memory / 2**30:.0f} GB"
        yield f"{card.name}: capability {card.major}.{card.minor}, {size}, runtime {runtime}"
    else:
        found = "A GPU was found, but not asked for" if torch.cuda.is_available() else "No GPU was found"
        yield f"{found}, so this checks the CPU kernels, on {torch.get_num_threads()} threads."


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "missing"


def _check(case: Case, device: torch.device, backend: str) -> tuple[str, bool]:
    call = _call(case, device)
    ours, theirs = (call(backend=name, tol=CHECK_TOL) for name in (backend, "torch"))
    value, gradient = (float((one - other).norm() / other.norm()) for one, other in zip(ours, theirs, strict=True))
    return f"value {value:.0e}, gradient {gradient:.0e}", not (value <= AGREEMENT and gradient <= AGREEMENT)


def _timing(case: Case, device: torch.device, backend: str) -> tuple[str, bool]:
    call, seconds = partial(_call(case, device), backend=backend), []
    for _ in range(1 + TIMED_CALLS):
        start = time.perf_counter()
        is_finite = bool(call()[1].isfinite().all())  # This waits for the device.
        seconds.append(time.perf_counter() - start)
    return f"{1e3 * statistics.median(seconds[1:]):,.1f} ms; the first call took {seconds[0]:.1f} s", not is_finite


def _call(case: Case, device: torch.device) -> Callable[..., tuple[Tensor, Tensor]]:
    """Return a function of further options that gives each item's value and the gradient."""
    x, y = (
        sample_shape(shape, case.items * case.points).view(case.items, case.points, 3).to(device)
        for shape in ("knot", "torus")
    )
    if case.dimension != 3:
        waves = torch.randn(3, case.dimension, generator=torch.Generator().manual_seed(0)).to(device)
        x, y = (x @ waves).sin(), (y @ waves).sin()
    leaf = (torch.cdist(x, y).square() / 2 if case.is_matrix else x).requires_grad_()

    def call(**options: Any) -> tuple[Tensor, Tensor]:
        options |= case.options
        if case.is_matrix:
            values = solve_cost(leaf, **options).cost
        else:
            values = fdiv_sinkhorn_loss(leaf, y, reduction="none", **options)
        return values.detach(), torch.autograd.grad(values.sum(), leaf)[0]

    return call


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m fdiv_ot.selftest", description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu", help="default: %(default)s")
    name, failures = parser.parse_args(arguments).device, 0
    available = ["cpu", *(f"cuda:{k}" for k in range(torch.cuda.device_count()))]
    if ("cuda:0" if name == "cuda" else name) not in available:
        parser.error(f"--device {name} is not available. Pass one of {', '.join(available)}.")
    for line, has_failed in report(torch.device(name)):
        print(line, flush=True)
        failures += has_failed
    print(f"\n{failures} failed. Please paste this report into an issue." if failures else "\nAll passed.")
    return int(failures > 0)


if __name__ == "__main__":
    raise SystemExit(main())
