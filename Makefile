PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test lint soak bench

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[admin,s3,dev]'
	touch $@

demo: install
	$(BIN)/codetta demo

test: install
	$(BIN)/pytest -n 3 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

soak: install
	$(BIN)/pytest -m soak --timeout 0

bench: install
	$(BIN)/python -m benchmarks
