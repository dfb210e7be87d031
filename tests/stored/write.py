"""Write an archive of what this checkout stores, with the values that it computes from the originals.

TRITON_INTERPRET=1 python -m tests.stored.write tests/stored/formatN.zip

Commit 12c06a6 wrote `format1.zip`, and dccfcfd `format2.zip`. An archive stands for users' files, so it is never
written again.
"""

import io
import pickle
import sys
import tempfile
import zipfile
from pathlib import Path

import torch
from examples.common import run

from examples.fit import Fit
from fdiv_ot import FDivMatching
from tests.stored import cases
from tests.support import clouds


def saved(value, **options):
    file = io.BytesIO()
    torch.save(value, file, **options)
    return file.getvalue()


def module_files():
    points = clouds(7, 6, batch=(2,), dtype=torch.float32)
    for name, module in cases.modules().items():
        expected = cases.used(module, *points)
        yield f"modules/{name}.pt", saved({"module": module, "points": points, "expected": expected})
        if module.state_dict():
            yield f"states/{name}.pt", saved(module.state_dict())


def solution_files():
    for name, problem in cases.problems().items():
        solution = cases.solved(*problem)
        yield f"solutions/{name}.fresh.pt", saved(solution)
        yield f"expected/{name}.pt", saved({"problem": problem, "members": cases.observed(solution, *problem)})
        yield f"solutions/{name}.used.pt", saved(solution)
        if name == "pole":
            yield "solutions/pole.unzipped.pt", saved(solution, _use_new_zipfile_serialization=False)
            yield "solutions/pole.text.pickle", pickle.dumps(solution, protocol=0)
        if name == "numba":
            yield "solutions/numba.latest.pickle", pickle.dumps(solution, protocol=5)
    scores = torch.rand(2, 7, 6)
    solution = FDivMatching(dustbin=0.6).solve(scores, y_mask=torch.arange(6) < 5)
    yield "matching.pt", saved({"solution": solution, "members": cases.observed(solution, [scores], {})})


def trainer_files():
    with tempfile.TemporaryDirectory() as folder:
        arguments, path = [*cases.FIT, f"--trainer.default_root_dir={folder}"], Path(folder, "fit.ckpt")
        run(Fit, args=[*arguments, "--trainer.max_epochs=1"]).trainer.save_checkpoint(path, weights_only=False)
        yield "fit.ckpt", path.read_bytes()
        resumed = run(Fit, args=[*arguments, "--trainer.max_epochs=2", f"--ckpt_path={path}"])
        yield "expected/fit.pt", saved(resumed.model.cloud.detach())


if __name__ == "__main__":
    torch.manual_seed(0)
    files = [*module_files(), *solution_files(), ("others.pt", saved(cases.others())), *trainer_files()]
    with zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
        for name, content in files:
            archive.writestr(name, content)
