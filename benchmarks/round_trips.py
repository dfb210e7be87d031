"""The part of the ablation for the two starts that save round trips and not passes: `direct` and `replicated`."""

import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from unittest import mock

import torch
import torch.distributed as distributed

import fdiv_ot
from fdiv_ot.solver.starts import STARTS

from . import report
from .kinds import Kinds
from .problems import Options

POINTS = 1024
EMULATED_CHUNK = 256
RANKS = 2
COLLECTIVES = "all_reduce", "all_gather", "broadcast"


def table(options: Options) -> str:
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(RANKS, context) as pool:
        exchanges, *_ = pool.map(partial(_exchanges, options, f"file://{folder}/store"), range(RANKS))
    rows = [
        ["`direct`", "Waits of the host for an emulated GPU", *map(str, _waits(options))],
        ["`replicated`", f"Exchanges between {RANKS} ranks", *map(str, exchanges)],
    ]
    caption = f"Two starts save round trips instead, counted here for two surfaces of {POINTS:,} points."
    return report.table(caption, ["Start", "Count", "With it", "Without"], rows)


def _waits(options: Options) -> list[int]:
    from tests.tools.counting import counting
    from tests.tools.emulator import emulating

    x, y, _ = Kinds(options.scans).draw("surfaces", POINTS, options.seed)
    fdiv_ot.fdiv_sinkhorn_loss(x[:9], y[:9], backend="torch")  # fills the divergence's caches
    counts = []
    for left_out in ("", "direct"):
        with _without(left_out), emulating(chunk=EMULATED_CHUNK), counting() as found:
            fdiv_ot.solve(x, y, backend="triton")
        counts.append(found["waits"])
    return counts


def _exchanges(options: Options, store: str, rank: int) -> list[int]:
    torch.set_num_threads(1)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo" if os.uname().sysname == "Linux" else "lo0")
    distributed.init_process_group("gloo", store, world_size=RANKS, rank=rank)
    x, y, _ = Kinds(options.scans).draw("surfaces", POINTS, options.seed)
    counts = []
    for left_out in ("", "replicated"):
        with _without(left_out), ExitStack() as stack:
            patches = (mock.patch.object(distributed, name, wraps=getattr(distributed, name)) for name in COLLECTIVES)
            calls = list(map(stack.enter_context, patches))
            fdiv_ot.fdiv_sinkhorn_loss(x.chunk(RANKS)[rank], y.chunk(RANKS)[rank], group=distributed.group.WORLD)
        counts.append(sum(each.call_count for each in calls))
    distributed.destroy_process_group()
    return counts


def _without(name: str) -> "mock._patch":
    return mock.patch("fdiv_ot.solver.driver.STARTS", tuple(start for start in STARTS if start.name != name))
