PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -n 2 --dist loadfile $(ARGS)
NUMERICS = analysis comparison compiler core engine ensembles/test_ensembles.py ensembles/test_on_devices.py fitting/test_fitting.py fitting/test_joint_fits.py fitting/test_tempering.py global_sensitivity numerics observation papers pure sampling schemes

.PHONY: demo example test test-all test-numerics lint benchmark gpu gpu-compile

demo: $(VENV)/.has-core
	$(BIN)/jaxpolio ensemble demo --plot demo.png --overwrite
	@echo "The fan chart is in demo.png."

example: $(VENV)/.has-core
	$(BIN)/jaxpolio ensemble response --plot response.png --overwrite
	@echo "The figure is in response.png."

test: $(VENV)/.has-test
	$(PYTEST) -m 'not slow'

# It runs every command of the docs, so it needs all that they do.
test-all: $(VENV)/.has-test $(VENV)/.has-benchmarks $(VENV)/.has-lint $(VENV)/.has-notebooks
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
	$(BIN)/python benchmarks/run.py --out build/benchmark $(ARGS)

# The `cuda` extra takes gigabytes and changes where JAX computes, so it has an environment of its own.
gpu:
	@if nvidia-smi --list-gpus 2>/dev/null | grep -q GPU; then \
	  $(MAKE) .venv-gpu/.has-cuda VENV=.venv-gpu && .venv-gpu/bin/python benchmarks/gpu.py --out build/gpu; \
	else \
	  echo "No GPU was found (nvidia-smi lists none), so nothing runs on one. These are the compile checks."; \
	  $(MAKE) --no-print-directory gpu-compile; \
	fi

# Only the compilers, in a folder that JAX sees for this command alone.
gpu-compile: $(VENV)/.has-core
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && folder=$(VENV)/cuda-$$version && \
	{ test -e $$folder/.whole || $(BIN)/python -m pip install --quiet --upgrade --target $$folder \
	  jax-cuda12-plugin==$$version nvidia-cuda-nvcc-cu12; } && touch $$folder/.whole && \
	TF_CPP_MIN_LOG_LEVEL=3 PYTHONPATH=$$folder $(BIN)/python benchmarks/gpu_compile.py --all --ptx build/ptx

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --prefer-binary --editable '.$(if $(filter core,$*),,[$*])'
	touch $@
