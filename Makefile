PYTHON ?= python3
ARGS ?=
export PYTHON
export PATH := $(CURDIR)/.venv/bin:$(PATH)

PIP := .venv/bin/python -m pip install --quiet --disable-pip-version-check
PYTEST := .venv/bin/pytest --numprocesses 4 --dist loadfile --no-loadscope-reorder
COMPILED := $(shell find packages/client/src services -name '*.pyx' -o -name '*.px[di]')

.PHONY: demo install test test-all lint generate bench chaos fuzz dev

demo: install  ## Run all five feeds from the simulator through real Kafka, and check the totals
	.venv/bin/nsebus demo $(ARGS)

install: .venv/installed  ## Leave the nsebus command in .venv/bin
	@scripts/prerequisites.sh

test: dev  ## All but the tests marked slow
	$(PYTEST) -m "not slow" $(ARGS)

test-all: dev
	$(PYTEST) $(ARGS)

lint: dev
	.venv/bin/ruff check
	.venv/bin/ruff format --check
	.venv/bin/mypy
	.venv/bin/lint-imports
	.venv/bin/python -m nsebus.codegen --check

generate: dev  ## Rewrite the schemas, typed records and reference pages from the declarations
	.venv/bin/python -m nsebus.codegen

bench: dev .venv/quix/installed
	.venv/bin/python -m benchmarks $(ARGS)

chaos: dev
	.venv/bin/python -m chaos $(ARGS)

fuzz: dev
	@scripts/prerequisites.sh fuzz
	$(PIP) atheris==3.0.0
	.venv/bin/python -m fuzz $(ARGS)

dev: .venv/installed-dev
	@scripts/prerequisites.sh test

.venv/installed: pyproject.toml setup.py packages/client/pyproject.toml requirements.txt $(COMPILED)
	@scripts/prerequisites.sh
	test -x .venv/bin/python || $(PYTHON) -m venv .venv
	$(PIP) -r requirements.txt
	$(PIP) --no-deps --no-build-isolation --editable packages/client --editable .
	@touch $@

.venv/installed-dev: .venv/installed requirements-dev.txt
	$(PIP) -c requirements.txt -r requirements-dev.txt
	@touch $@

# A baseline for the benchmarks. It wants an older confluent-kafka, so it has an environment of its own.
.venv/quix/installed: | .venv/installed
	$(PYTHON) -m venv .venv/quix
	.venv/quix/bin/python -m pip install --quiet --disable-pip-version-check quixstreams==3.28.1 python-lzo==1.15
	@touch $@
