PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

# Not here: measured_records and tennessee_eastman, which need downloads, and papers, which redraws the manual's plots.
# `tests` is the tests that are marked slow; the rest are benchmarks.
LONG ?= tests speed replay jitter console trends why untuned blind diagnosis under_control calibration identification \
	failovers reloads flood fleet kills ordeal soak

.PHONY: demo test lint bench long

demo: $(VENV)/.run
	$(BIN)/plantmpc demo $(ARGS)

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 3 --dist worksteal -m "not slow" $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

# One at a time, since several are timed. A run that fails does not keep the rest from running.
long: $(VENV)/.dev $(VENV)/.bench
	@failed=; for name in $(LONG); do \
		echo "== $$name"; \
		case $$name in tests) run="pytest -q -m slow";; *) run=benchmarks.$$name;; esac; \
		$(BIN)/python -m $$run || failed="$$failed $$name"; \
	done; test -z "$$failed" || { echo "Failed:$$failed"; exit 1; }

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	$(INSTALL) .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	$(INSTALL) ".[$*]"
	touch $@
