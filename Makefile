PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint install

demo: .venv/installed
	$(BIN)/lrat-video compare videos/sample.mp4 --force
	$(BIN)/lrat-video compress videos/sample.mp4 -o outputs/sample.lrat --report outputs/sample-report --force
	$(BIN)/lrat-video decompress outputs/sample.lrat -o outputs/sample-restored.mp4 --force
	$(BIN)/lrat-video search outputs/sample.lrat
	@echo "To watch and search it in the browser: $(BIN)/lrat-video view outputs/sample.lrat"

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: .venv/installed

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@ .venv/installed
