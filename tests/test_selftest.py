"""The command that a user runs to check a machine reports what it ran, and fails on a wrong or broken kernel."""

import pytest
import torch

from fdiv_ot import selftest
from fdiv_ot.backends.numba.backend import NumbaBackend

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="it would take the GPU")


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(selftest, "CHECKS", (selftest.CHECKS[2]._replace(points=60),))
    monkeypatch.setattr(selftest, "WORKLOADS", (selftest.WORKLOADS[0]._replace(points=60),))


def test_without_a_gpu_it_says_so_and_checks_the_cpu_kernels(capsys):
    assert selftest.main([]) == 0
    output = capsys.readouterr().out
    assert "No GPU was found" in output and "'numba' against 'torch'" in output and " ms;" in output
    assert output.count("  ok ") == 2


@pytest.mark.parametrize(("factor", "text"), [(1.01, "gradient 1e-02"), (None, "TypeError")])
def test_a_wrong_or_broken_kernel_fails(factor, text, monkeypatch, capsys):
    real = NumbaBackend.cost_gradients
    monkeypatch.setattr(NumbaBackend, "cost_gradients", lambda *given: [factor * each for each in real(*given)])
    assert selftest.main([]) == 1
    assert text in next(line for line in capsys.readouterr().out.splitlines() if "FAILED" in line)


def test_a_missing_device_is_named(capsys):
    with pytest.raises(SystemExit):
        selftest.main(["--device", "cuda:7"])
    assert "--device cuda:7 is not available" in capsys.readouterr().err
