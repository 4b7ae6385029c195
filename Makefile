PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -n 2 --dist loadfile $(ARGS)
NUMERICS = analysis bayes/test_tempering.py compiler core engine ensembles/test_ensembles.py inference papers pure sampling

.PHONY: demo test test-all test-numerics lint benchmark

demo: $(VENV)/.has-core
	$(BIN)/jaxpolio ensemble demo --plot demo.png --overwrite
	@echo "The fan chart is in demo.png."

test: $(VENV)/.has-test
	$(PYTEST) -m 'not slow'

test-all: $(VENV)/.has-test
	$(PYTEST)

# As on the other kind of processor: AVX2 where this one has AVX-512, and else the long vectors with an older BLAS kernel.
test-numerics: $(VENV)/.has-test
	OPENBLAS_CORETYPE=$$(grep -qs avx512f /proc/cpuinfo && echo Haswell || echo Sandybridge) \
	XLA_FLAGS='--xla_backend_optimization_level=0 --xla_cpu_max_isa=AVX2' \
	$(PYTEST) --other-width $(NUMERICS:%=tests/%)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

benchmark: $(VENV)/.has-benchmarks
	$(BIN)/python benchmarks/run.py --out build/benchmark

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --prefer-binary --editable '.$(if $(filter core,$*),,[$*])'
	touch $@
