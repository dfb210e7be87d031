import os

import pytest
import torch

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
