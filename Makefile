PYTHON ?= python3
BIN := .venv/bin
# Compiling every module of every dependency is slow. Python keeps those it imports, unless told not to.
LAZILY := $(if $(PYTHONDONTWRITEBYTECODE),,--no-compile)
INSTALL := $(BIN)/python -m pip install --quiet $(LAZILY) --disable-pip-version-check -c constraints.txt
COMPILE := $(BIN)/python -m emgtorch.kernels.cpu.preparing

.PHONY: train test test-quick lint

train: .venv/.core
	$(BIN)/python train.py model=argarch_mlp

test: .venv/.dev
	$(BIN)/python -m pytest -n 2 $(ARGS)

# For use between commits. It leaves out the tests that are marked slow.
test-quick: .venv/.dev
	$(BIN)/python -m pytest -n 2 -m "not slow" $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	$(COMPILE)
	touch $@

# libemg pins NumPy 1 and device drivers. Only its feature module is used, so it comes without them.
.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[dev]"
	$(INSTALL) --no-deps libemg==2.0.3
	$(COMPILE)
	touch $@ .venv/.core
