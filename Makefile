# Python 3.11 gets PyMC 5.28, and Python 3.12 or later gets PyMC 6.
PYTHON ?= python3
VENV ?= .venv
JOBS ?= auto
BIN := $(VENV)/bin
UV := $(BIN)/uv
PYTHONS ?= 3.11 3.12 3.13
# All but what needs a Bambi of today, which needs later versions than our lowest.
CORE_TESTS ?= tests --ignore-glob 'tests/test_doc*' -k 'not bambi and not new_rows'

.PHONY: demo test test-all test-hssm test-lowest test-install references lint notebooks docs

demo: $(VENV)/.demo
	$(BIN)/python examples/flights.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -n $(JOBS) -m "not slow and not long" $(ARGS)

test-all: $(VENV)/.test
	$(BIN)/python -m pytest -n $(JOBS) $(ARGS)

# HSSM and pymc-extras narrow the versions of PyMC and JAX, so they get their own environment.
test-hssm:
	$(MAKE) VENV=$(VENV)-hssm $(VENV)-hssm/.hssm
	$(VENV)-hssm/bin/python -m pytest tests/clients/test_hssm.py tests/rewrite -k "hssm or marginal" $(ARGS)

# Every dependency at the oldest version allowed. For the oldest PyMC 6, or for another release:
# make test-lowest PYTHON=python3.12 WITH='pymc>=6'
test-lowest: $(UV)
	$(UV) venv --quiet --clear --python $(PYTHON) $(VENV)-lowest
	$(UV) pip install --python $(VENV)-lowest --resolution lowest-direct --only-binary :all: \
		--requirements pyproject.toml --extra dask $(foreach one,$(WITH),'$(one)')
	$(UV) pip freeze --quiet --python $(VENV)-lowest > $(VENV)-lowest/lowest.txt
	$(UV) pip install --quiet --python $(VENV)-lowest --constraint $(VENV)-lowest/lowest.txt \
		--editable ".[test]"
	$(VENV)-lowest/bin/python -m pytest -n $(JOBS) -m "not slow" $(CORE_TESTS) $(ARGS)

# Run nutpie again for the recorded posteriors that some tests compare with. To renew only one:
# make references ARGS='tests/methods/two_stage/stage2/test_real_models.py -k three_levels'
references: $(VENV)/.test
	RECORD=1 $(BIN)/python -m pytest $(ARGS)

# A wheel of this folder and a git URL of its last commit each run the README's first example.
test-install: $(UV)
	$(BIN)/python tests/install.py $(PYTHONS)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.test
	$(BIN)/python notebooks/execute.py

docs: $(VENV)/.docs
	rm -rf site
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs . site/html

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(UV): | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv

.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
