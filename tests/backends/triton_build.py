"""Build the kernels for GPUs that are not there, through the calls that the backend really makes.

`python -m tests.backends.triton_build [DIVERGENCE ...]` builds every kernel for every cost and architecture.
"""

import itertools
import re
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from fdiv_ot.backends.entries import all_entries
from fdiv_ot.backends.triton import compiler
from fdiv_ot.backends.triton.backend import TritonBackend
from fdiv_ot.core.records import Cotangent
from fdiv_ot.divergences import BUILT_IN
from fdiv_ot.geometry.matrix import Matrix
from fdiv_ot.geometry.points import NAMED_COSTS
from fdiv_ot.geometry.problem import Problem

ARCHITECTURES = (80, 90)
COSTS = [*itertools.product(("half_sqeuclidean", "euclidean", "cityblock"), (1, 3, 6, 40)), ("matrix", 1)]


class Usage(NamedTuple):
    registers: int
    spilled: int  # bytes of stack and local memory


@contextmanager
def building_for(architecture):
    """Make every launch build its kernel for this architecture and run nothing. Yield the builds, by their hashes."""
    built, rocm = {}, isinstance(architecture, str)

    def build(compiled, programs, device, *arguments, **keywords):
        binary = compiled.run(*arguments, grid=(programs,), warmup=True, **keywords, **compiler.options(compiled))
        built[binary.hash] = binary

    driver = SimpleNamespace(
        get_current_device=lambda: f"sm_{architecture}",
        get_current_stream=lambda device: None,
        get_current_target=lambda: GPUTarget("hip", architecture, 64) if rocm else GPUTarget("cuda", architecture, 32),
    )
    with (
        mock.patch.object(triton.runtime.driver, "_active", driver),
        mock.patch.object(compiler, "launch", build),
        mock.patch.object(torch.version, "hip", "7.0" if rocm else None),
    ):
        yield built


def builds(divergence, cost, architecture, shape=(2, 37, 41, 3)):
    """Build all the kernels that one kind of problem can need, and return them by their hashes."""
    items, n, m, d = shape
    x, y, a, b = (torch.ones(items, *size, dtype=torch.float64) for size in ((n, d), (m, d), (n,), (m,)))
    cost = Matrix(x @ y.mT) if cost == "matrix" else NAMED_COSTS[cost](x, y)
    backend, one = TritonBackend(Problem(cost, a, b, BUILT_IN[divergence], 1e-3)), a[:, :1].clone()
    with building_for(architecture) as built:
        iterate = backend.transform(b, one)
        backend.schur_matvec(iterate, b, a, a, a[:, 0] > 0)
        all_entries(backend, iterate)
        backend.apply(iterate, y, False)
        backend.vjp(iterate, Cotangent(one, one, a, b))
        backend.cost_gradients(iterate)
        if cost.coordinates:
            backend.winsorise(x, backend.problem.rows)
            with mock.patch.object(torch.Tensor, "gather"):  # it would index by an order that was never filled in
                backend.order(x, a)
    return built


def usage(binary):
    """Return the registers and the spilled bytes of a build for NVIDIA, as cuobjdump reports them."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    registers, stack, local = (int(re.search(rf"{name}:(\d+)", report)[1]) for name in ("REG", "STACK", "LOCAL"))
    return Usage(registers, stack + local)


def has_float32(binary):
    """Return whether a build has a float32 value or an approximate square root, which the interpreter would hide."""
    return bool(
        re.search(r"(?<!ptr)[ <x]f32\b", binary.asm["ttir"]) or re.search(r"\bsqrt\.approx", binary.asm.get("ptx", ""))
    )


def main():
    spills = 0
    for divergence, (cost, d), architecture in itertools.product(sys.argv[1:] or BUILT_IN, COSTS, ARCHITECTURES):
        used = {
            binary.name: usage(binary) for binary in builds(divergence, cost, architecture, (2, 37, 41, d)).values()
        }
        spilling = {name: each.spilled for name, each in used.items() if each.spilled}
        print(divergence, cost, d, architecture, f"spilling: {spilling}", flush=True)
        spills += len(spilling)
    raise SystemExit(spills > 0)


if __name__ == "__main__":
    main()
