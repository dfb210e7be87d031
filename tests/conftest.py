import os

import pytest
import torch

from fdiv_ot.divergences import BUILT_IN

os.environ["POT_BACKEND_DISABLE_JAX"] = "1"  # POT would start JAX, after which no test may fork
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers have the cores between them
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def threads():
    """A function that sets torch's thread count until the test ends."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark as slow every case that would compile Numba's kernels for a divergence other than chi2 and kl."""
    for item in items:
        parameters = dict(getattr(getattr(item, "callspec", None), "params", {}))
        if isinstance(parameters.get("options"), dict):
            parameters |= parameters["options"]
        is_further = str(parameters.get("divergence")) in set(BUILT_IN) - {"chi2", "kl"}
        if is_further and parameters.get("backend") != "torch":
            item.add_marker(pytest.mark.slow)
