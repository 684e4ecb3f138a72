PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

# The project's own simulations. Two of them also serve as examples.
STUDIES := $(wildcard experiments/*.yaml) all_estimators.yaml optimal_gmm.yaml
STUDY_RESULTS := $(addprefix results/,$(basename $(notdir $(STUDIES))))
vpath %.yaml experiments configs/examples

.PHONY: replicate test test-quick test-lowest test-newest docs experiments benchmark $(STUDY_RESULTS)

# Rerun the paper's study, write its tables to results/, and compare them with the published ones.
replicate: $(VENV)/installed
	$(BIN)/peersim replicate --out results --overwrite

test: $(VENV)/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup

# All but the tests that are marked as slow.
test-quick: $(VENV)/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup -m 'not slow'

# A part of the tests: with each dependency at its lower bound, or on the newest Python.
test-lowest test-newest: | $(BIN)/python
	.ci/quick $(@:test-%=%) $(BIN)/python

# The manual as a site: open site/index.html.
docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build

# Every other table and figure in results/. For one simulation: make results/pools
experiments: $(STUDY_RESULTS) $(VENV)/installed-dev
	$(BIN)/python experiments/project_star.py
	$(BIN)/python experiments/placebos.py
	$(BIN)/python experiments/planning.py
	$(BIN)/python experiments/balance.py

# The folder goes first, since a run would not replace the tables and plots that came from Git.
$(STUDY_RESULTS): results/%: %.yaml $(VENV)/installed
	rm -rf $@
	$(BIN)/peersim run $< --out $@

benchmark: $(VENV)/installed-dev
	$(BIN)/python experiments/benchmark.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Half of an install is compiling modules that are never imported. Python compiles the rest on first
# use, and must be free to keep them.
unexport PYTHONDONTWRITEBYTECODE
$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

# With an extra: installed-dev or installed-docs.
$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ $(VENV)/installed
