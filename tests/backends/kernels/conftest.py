"""The Triton kernels run on a GPU if there is one, else emulated with NumPy.

`test_triton` also runs the tests named "interpreted" in Triton's own interpreter, which is far slower.
"""

from contextlib import nullcontext
from importlib.util import find_spec

import pytest

collect_ignore_glob = [] if find_spec("triton") else ["*.py"]


@pytest.fixture(autouse=True)
def kernels(monkeypatch):
    """Emulate the kernels if need be. In the interpreter, patch triton.language once a launch, not at every call."""
    from fdiv_ot.backends.triton import compiler
    from tests.backends.kernels.problems import EMULATED
    from tests.tools.emulator import emulating

    if compiler.INTERPRETED:
        from triton.runtime.interpreter import InterpretedFunction

        slow = InterpretedFunction.__call__

        def call(self, *arguments, **options):
            if self.fn.__module__.startswith("fdiv_ot"):
                return self.rewrite()(*arguments, **options)
            return slow(self, *arguments, **options)

        monkeypatch.setattr(InterpretedFunction, "__call__", call)
    with emulating() if EMULATED else nullcontext():
        yield
        monkeypatch.undo()  # else it would later put back what the emulator has patched
