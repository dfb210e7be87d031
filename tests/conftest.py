import os

import pytest
import torch

from fdiv_ot.backends import background
from fdiv_ot.divergences import BUILT_IN

background.MAX_PAIRS = 0  # a test of the default backend waits for its kernels
os.environ["POT_BACKEND_DISABLE_JAX"] = "1"  # POT would start JAX, after which no test may fork
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers have the cores between them
    torch.set_num_threads(1)

# These long suites run in CI with one divergence for each kind of tail, and with the others in `make stress`.
LONG_SUITES = "tests/awkward/", "tests/autograd/test_derivatives.py"
ONE_OF_EACH_TAIL = {"chi2", "kl", "reverse_kl"}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def threads():
    """A function that sets torch's thread count until the test ends."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def general_way(monkeypatch):
    """Keep losses from the fused solve, which has no chunks."""
    monkeypatch.setattr("fdiv_ot.frontend.loss.fused_loss", lambda *_: None)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark as slow the cases that name Numba, and those that name a further divergence and do not run in torch.

    Each divergence, cost and precision has kernels of its own, which take tens of seconds to compile. The quick tests
    use those of the default loss alone.
    """
    for item in items:
        parameters = dict(getattr(getattr(item, "callspec", None), "params", {}))
        if isinstance(parameters.get("options"), dict):
            parameters |= parameters["options"]
        is_further = str(parameters.get("divergence")) in set(BUILT_IN) - {"chi2"}
        if parameters.get("backend") == "numba" or (is_further and parameters.get("backend") != "torch"):
            item.add_marker(pytest.mark.slow)
        if is_further and parameters["divergence"] not in ONE_OF_EACH_TAIL and item.nodeid.startswith(LONG_SUITES):
            item.add_marker(pytest.mark.stress)
