# Every target sets up what it needs in .venv, at the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: demo test test-slow test-ptx test-sparse lint docs bench stress

demo: .venv/examples
	$(BIN)/python -m examples.fit fit --config configs/fit.yaml

test: .venv/test
	$(BIN)/pytest --numprocesses 2 --dist loadfile

test-slow: .venv/test
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "slow and not stress and not ptx"

# This executes the compiled GPU kernels for every divergence and cost, on the CPU. It needs gcc.
test-ptx: .venv/test
	$(BIN)/pytest --numprocesses 2 -m slow tests/backends/test_ptxsim.py tests/backends/test_compiled.py

# Building torch-sparse takes very long. So this takes conda-forge's, with the torch that suits it, by micromamba.
test-sparse: .venv/sparse
	.venv/sparse/bin/python -W ignore -c "import torch_sparse"
	.venv/sparse/bin/python -m pytest -m "not stress" tests/test_torch_sparse.py

.venv/sparse:
	micromamba create --yes --quiet --prefix $(CURDIR)/$@ --channel conda-forge pytorch_sparse "pytorch=*=cpu*" numba tqdm pytest

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/test
	$(BIN)/pdoc --docformat google --output-directory site fdiv_ot fdiv_ot.data fdiv_ot.plot

bench: .venv/bench
	$(BIN)/python -m benchmarks all --docs $(OPTIONS)

stress: .venv/test
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m stress
	$(BIN)/python -m tests.stress 5040 --first 400000
	$(BIN)/python -m tests.stress 320 --matching
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m tests.stress 300
	$(BIN)/python -m tests.stress 1000 --large
	FDIV_OT_FUZZ_CASES=20000 $(BIN)/pytest tests/data/test_table_fuzz.py tests/data/test_formats_fuzz.py

# torch goes first and by its exact version, so that a local CPU build is taken if pip knows of one.
.venv/torch: constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) torch==2.13.0
	touch $@

.venv/examples .venv/test .venv/bench: .venv/%: .venv/torch pyproject.toml
	$(INSTALL) --editable ".[$*]"
	touch $@
