PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: replicate test test-lowest docs experiments benchmark

# Rerun the paper's study, write its tables to results/, and compare them with the published ones.
replicate: $(VENV)/installed
	$(BIN)/peersim replicate --out results --overwrite

test: $(VENV)/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup

# A quick part of the tests, with each dependency at its lower bound.
test-lowest: | $(BIN)/python
	.ci/lowest $(BIN)/python

# The manual as a site: open site/index.html.
docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build

# Every other table and figure in results/.
experiments: $(VENV)/installed-dev
	$(BIN)/python experiments/project_star.py
	$(BIN)/python experiments/score_test.py
	$(BIN)/python experiments/field_data.py
	$(BIN)/python experiments/intervals.py
	$(BIN)/python experiments/placebos.py
	$(BIN)/python experiments/all_estimators.py
	$(BIN)/python experiments/specification_tests.py
	$(BIN)/python experiments/estimator_choice.py
	$(BIN)/python experiments/planning.py
	$(BIN)/python experiments/balance.py

benchmark: $(VENV)/installed-dev
	$(BIN)/python -m pip install --quiet --editable '.[benchmark]'
	$(BIN)/python experiments/benchmark.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# With an extra: installed-dev or installed-docs.
$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ $(VENV)/installed
