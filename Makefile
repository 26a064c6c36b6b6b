# Each target sets up its own environment in $(VENV), from nothing but Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FINANCEPY := $(VENV)/financepy
ORE := $(VENV)/ore
export JAXRATES_ORE_PYTHON ?= $(ORE)/bin/python
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-export test-slow test-books gate compare hunt lint docs tutorials bench clean

demo: $(VENV)/.installed
	$(BIN)/jaxrates demo

test: $(VENV)/.installed-test
	$(PYTEST) $(ARGS)

test-export: $(VENV)/.installed-test
	$(PYTEST) --dist worksteal -m "export and not slow"

test-slow: $(VENV)/.installed-test $(if $(filter ore,$(or $(SHARD),ore)),$(ORE)/.installed)
	@failed=; for shard in $(or $(SHARD),$$($(BIN)/python -m tests.shards)); do \
		echo "== Shard $$shard"; \
		$(PYTEST) --dist worksteal -m slow --shard $$shard || failed="$$failed $$shard"; \
	done; [ -z "$$failed" ] || { echo "Failed:$$failed"; exit 1; }

test-books:
	$(MAKE) test-slow SHARD=books

# An empty XLA_FLAGS keeps conftest.py from turning the compiler's tuning off.
gate: $(VENV)/.installed-test
	XLA_FLAGS= $(PYTEST) --dist worksteal -m "" --gate

compare: $(VENV)/.installed
	$(BIN)/python -m tests.compare $(or $(COMMIT),HEAD) $(ARGS)

hunt: $(VENV)/.installed-test
	$(BIN)/python -m tests.hunt $(ARGS)

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python -m tests.editor

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build

tutorials: $(VENV)/.installed-test
	$(BIN)/python -m docs.site.outputs $(ARGS)

bench: $(VENV)/.installed-test $(FINANCEPY)/.installed $(ORE)/.installed
	JAXRATES_FINANCEPY_PYTHON=$(FINANCEPY)/bin/python $(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf $(VENV) build dist

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxrates needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@

# FinancePy is under the GPL and pins its own NumPy, so it lives apart. The benchmark can do without.
$(FINANCEPY)/.installed: | $(VENV)/.installed
	$(PYTHON) -m venv $(FINANCEPY) \
		&& $(FINANCEPY)/bin/python -m pip install --quiet financepy==1.1.2 \
		&& touch $@ || echo "FinancePy could not be installed, so its row will be left out."

# Open Source Risk Engine holds a QuantLib of its own, so it lives apart too.
$(ORE)/.installed: | $(VENV)/.installed
	$(PYTHON) -m venv $(ORE) \
		&& $(ORE)/bin/python -m pip install --quiet --only-binary :all: open-source-risk-engine==1.8.17.0 \
		&& touch $@ || echo "ORE could not be installed, so its row and its tests will be left out."
