"""Matrix products that are taken as convolutions, or in slices of the axes, against float64 and SciPy."""

import pytest
import torch
from scipy.spatial.distance import cdist
from torch.testing import assert_close

from fdiv_ot.geometry import points, products


@pytest.fixture
def convolutions(monkeypatch):
    """Have small products convolved in several tiles on any processor, and list the shape of each tile's filters."""
    shapes, conv2d = [], products.conv2d
    monkeypatch.setattr(products, "conv2d", lambda x, y: shapes.append(y.shape) or conv2d(x, y))
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: "AVX512")
    for name, value in ("MIN_CONVOLVED_WORK", 0), ("CONVOLVED_NUMBERS", 2**15), ("CONVOLVED_ROWS", 200):
        monkeypatch.setattr(products, name, value)
    return shapes


@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize(("items", "n", "m", "d"), [(1, 1, 1, 100), (2, 301, 403, 130), (3, 50, 7, 1000)])
def test_convolved_products_keep_float32(convolutions, autocast, items, n, m, d):
    x, y = torch.randn(items, n + 3, d)[:, 3:], torch.randn(items, d, m).mT
    with torch.autocast("cpu", enabled=autocast):
        found = products.inner_products(x, y, products.empty_matrices(items, n, m, x.dtype))
    assert sum(shape[0] for shape in convolutions) >= items * m
    assert_close(found.double(), x.double() @ y.double().mT, rtol=0, atol=d * 1e-6)


@pytest.mark.parametrize("reason", ["a flag", "a variable", "float64"])
def test_nothing_is_convolved_where_that_could_lose_digits(convolutions, monkeypatch, reason):
    x = torch.randn(1, 300, 128, dtype=torch.float64 if reason == "float64" else torch.float32)
    if reason == "a variable":
        monkeypatch.setenv("ONEDNN_DEFAULT_FPMATH_MODE", "BF16")
    torch.set_float32_matmul_precision("medium" if reason == "a flag" else "highest")
    try:
        products.inner_products(x, x, x.new_empty(1, 300, 300))
    finally:
        torch.set_float32_matmul_precision("highest")
    assert not convolutions


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean"])
def test_costs_summed_over_slices_of_the_axes(monkeypatch, cost):
    """The clouds lie far from the origin, and some of their points nearly coincide."""
    monkeypatch.setattr(points, "CENTRED_NUMBERS", 1)
    y = 1e3 + torch.randn(2, 30, 700, dtype=torch.float64)
    x = y[:, :20] + torch.logspace(-6, 0, 20)[:, None] * torch.randn_like(y[:, :20])
    found = points.NAMED_COSTS[cost](x, y).block(slice(2, 18))
    # A product is off by a few roundings of the squared lengths, and is trusted down to this share of them.
    rtol = 8 * torch.finfo(x.dtype).eps / (points.NEAR if cost == "euclidean" else points.NEAR_FOR_SQUARES)
    assert_close(found[1], torch.from_numpy(cdist(x[1, 2:18], y[1], cost)), rtol=rtol, atol=0)
