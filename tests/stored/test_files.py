"""Files that a release wrote open whole, and give the values that it recorded."""

import copy
import io
import pickle
import zipfile
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from examples.common import run

import fdiv_ot
from examples.fit import Fit
from fdiv_ot.stored.paths import MODULES
from tests.stored import cases
from tests.support import ROOT, output_of, python

pytestmark = pytest.mark.slow

FORMATS = "format1", "format2"
every_format = pytest.mark.parametrize("format", FORMATS)


def files_of(format):
    with zipfile.ZipFile(ROOT / f"tests/stored/{format}.zip") as archive:
        return {f"{format}/{name}": archive.read(name) for name in archive.namelist()}


FILES = {name: content for format in FORMATS for name, content in files_of(format).items()}


def every(folder):
    return pytest.mark.parametrize("name", [name for name in FILES if f"/{folder}" in name])


def load(name, **options):
    if "triton" in name and not find_spec("triton"):
        pytest.skip("it names the Triton backend")
    if name.endswith(".pickle"):
        return options.get("pickle_module", pickle).Unpickler(io.BytesIO(FILES[name])).load()
    return torch.load(io.BytesIO(FILES[name]), weights_only=False, **options)


def recorded(name):
    record = load(name.replace("solutions", "expected").split(".")[0] + ".pt")
    return record["problem"], record["members"]


def check(solution, problem, members):
    """The plan comes back to rounding. A map takes a new transform, which is exact only to a share of `tol`."""
    found = cases.observed(solution, *problem)
    assert found.keys() == members.keys()
    if "rounded" in members:  # where the leftover mass goes is no part of what was stored, but its marginals are
        sums = [torch.cat([each["rounded"].sum(-1), each["rounded"].sum(-2)], -1) for each in (found, members)]
        sound = ~members["cost"].isnan()  # a non-finite item has no plan to round
        found, members = found | {"rounded": sums[0][sound]}, members | {"rounded": sums[1][sound]}
    for member, wanted in members.items():
        tol = 1e-4 if member in ("map", "new") else 1e-6 if wanted.dtype == torch.float32 else 1e-9
        close = {"rtol": tol, "atol": tol / 100, "equal_nan": True}
        torch.testing.assert_close({member: found[member]}, {member: wanted}, **close)


@every("solutions/")
def test_solution(name):
    check(load(name), *recorded(name))


@every("solutions/")
def test_solution_stored_again(name):
    """Also on `map_location`, which must reach every tensor."""
    file = io.BytesIO()
    torch.save(load(name), file)
    with torch.serialization.safe_globals([fdiv_ot.Solution, cases.Cubic, cases.Stretched, torch.nn.Linear]):
        check(torch.load(io.BytesIO(file.getvalue()), weights_only=True), *recorded(name))
        moved = torch.load(io.BytesIO(file.getvalue()), weights_only=True, map_location="meta").__getstate__()
    values = *moved["results"].values(), *moved["problem"].values()
    assert {value.device.type for value in values if torch.is_tensor(value)} == {"meta"}


@pytest.mark.parametrize("case", ["numba", "masked", "matrix", "euclidean", "unbalanced", "module_cost"])
@every_format
def test_solution_as_init(format, case):
    name = f"{format}/solutions/{case}.fresh.pt"
    problem, members = recorded(name)
    again = cases.solved(*problem, init=load(name))
    assert again.converged.all() and again.iterations.sum() < cases.solved(*problem).iterations.sum()
    torch.testing.assert_close(again.objective, members["objective"], rtol=1e-3, atol=0)


@every_format
def test_solution_of_a_matching(format):
    record = load(f"{format}/matching.pt")
    check(record["solution"], ([torch.zeros(())], {}), record["members"])


class WithStandIns(pickle.Unpickler):
    """Unpickles as if every listed class were gone. Any other class of the package must be public."""

    def find_class(self, module, name):
        if kind := MODULES.get(module, {}).get(name):
            return type(name, (kind,), {})
        assert not module.startswith("fdiv_ot") or name in fdiv_ot.__all__, f"{module}.{name} is not listed"
        return super().find_class(module, name)


@every("solutions/")
def test_solution_needs_none_of_the_solvers_classes(name):
    solution = load(name, pickle_module=SimpleNamespace(__name__="stand_ins", Unpickler=WithStandIns, load=pickle.load))
    check(solution if "tracked" in name or "implicit" in name else copy.deepcopy(solution), *recorded(name))


def test_modules_and_names_that_are_gone_get_placeholders(tmp_path):
    (tmp_path / "kept.py").write_text("class Kept: pass")
    code = f"""
import fdiv_ot, pickle
from fdiv_ot.stored.paths import MODULES, Record, Row
fdiv_ot.__path__.append({str(tmp_path)!r})
MODULES["fdiv_ot.gone"], MODULES["fdiv_ot.gone.file"] = {{}}, {{"Pair": Row, "Tsallis": None}}
MODULES["fdiv_ot.kept"] = {{"Kept": Record, "Renamed": Record}}
def found(module, name):
    return pickle.loads(f"cfdiv_ot.{{module}}\\n{{name}}\\n.".encode())
print(
    pickle.loads(pickle.dumps(found("gone.file", "Pair")(1, 2))) == (1, 2),
    found("gone.file", "Tsallis") is fdiv_ot.Tsallis,
    issubclass(found("kept", "Renamed"), Record),
    not issubclass(found("kept", "Kept"), Record),
)
"""
    assert output_of(python(code)) == "True True True True"


@every("modules/")
def test_module(name):
    record = load(name)
    tol = 1e-2 if "default" in name else 1e-5  # the others were solved tightly
    torch.testing.assert_close(
        cases.used(record["module"], *record["points"]), record["expected"], rtol=tol, atol=tol / 10
    )
    assert repr(record["module"]) == repr(cases.modules()[Path(name).stem])


@every("states/")
def test_state_dict(name):
    record, module = load(name.replace("states", "modules")), cases.modules()[Path(name).stem]
    for parameter in module.parameters():
        torch.nn.init.zeros_(parameter)
    module.load_state_dict(torch.load(io.BytesIO(FILES[name]), weights_only=True))
    torch.testing.assert_close(cases.used(module, *record["points"]), record["expected"], rtol=1e-5, atol=1e-6)


@every_format
def test_other_results(format):
    others = load(f"{format}/others.pt")
    assert {name: type(value) for name, value in others.items()} == {
        name: type(value) for name, value in cases.others().items()
    }
    assert others["matches"].pairs.shape[1] == 2 and others["potentials"].g.shape == (3,)


@pytest.mark.filterwarnings("ignore:The number of training batches")
@every_format
def test_a_trainer_resumes(format, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    (tmp_path / "fit.ckpt").write_bytes(FILES[f"{format}/fit.ckpt"])
    options = f"--trainer.default_root_dir={tmp_path}", "--trainer.max_epochs=2", f"--ckpt_path={tmp_path}/fit.ckpt"
    # What configs/fit.yaml and the defaults amounted to when the checkpoint was written.
    first = "--model.loss.debias=true", "--model.loss.value=objective", "--model.loss.accuracy=.inf"
    released = first if format == "format1" else ()
    model = run(Fit, args=[*cases.FIT, *released, *options]).model
    assert model.trainer.ckpt_path.endswith("fit.ckpt")
    torch.testing.assert_close(model.cloud.detach(), load(f"{format}/expected/fit.pt"), rtol=1e-4, atol=1e-5)
