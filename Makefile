# Each target is a job of scripts/make.py, which works without make too.
PYTHON ?= python3
JOBS := install train test test-quick test-slow test-long test-triton test-oldest mutation docs lint

.PHONY: $(JOBS) .venv/.dev

$(JOBS):
	$(PYTHON) scripts/make.py $@ $(ARGS)

.venv/.dev: install
