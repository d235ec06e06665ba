PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-lengthy test-slow test-lowest test-install lint docs bench clean

demo: $(VENV)/has-plot
	$(BIN)/python examples/demo.py

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 -m "not slow and not lengthy"

test-lengthy: $(VENV)/has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 -m "lengthy and not slow"

test-slow: $(VENV)/has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 -m slow

# The tests again, on the lowest version that pyproject.toml allows of each dependency.
test-lowest: $(VENV)/has-lint
	$(BIN)/python .ci/lowest.py

# The README's example from the wheel, the sdist and git, each in an empty environment.
test-install: $(VENV)/has-lint
	$(BIN)/python .ci/installs.py

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-docs
	$(BIN)/sphinx-build -W --keep-going -q docs docs/_build/html

bench: $(VENV)/has-bench
	@Rscript -e 'library(nlme); library(mlmRev)' \
	  || { echo "This needs R with nlme and mlmRev (Debian: r-cran-nlme, r-cran-mlmrev)."; exit 1; }
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/exact.py
	$(BIN)/python benchmarks/doses.py
	$(BIN)/python benchmarks/integrators.py
	$(BIN)/python benchmarks/published.py
	$(BIN)/python benchmarks/subgroups.py
	$(BIN)/python benchmarks/search.py
	$(BIN)/python benchmarks/wild_rows.py speed

clean:
	rm -rf $(VENV) dist docs/_build docs/auto_examples docs/generated

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
