PYTHON ?= python3
BIN := .venv/bin
DEMO := outputs/demo

.PHONY: demo test test-slow lint install

demo: .venv/installed | $(DEMO)/recordings
	$(BIN)/lrat-video compare videos/sample.mp4 -o $(DEMO)/compare --force
	$(BIN)/lrat-video archive $(DEMO)/recordings $(DEMO)/archive
	$(BIN)/lrat-video search $(DEMO)/archive --objects
	$(BIN)/lrat-video synopsis $(DEMO)/archive -o $(DEMO)/synopsis.mp4 --force
	@echo "To watch and search the archive in the browser: $(BIN)/lrat-video view $(DEMO)/archive"

$(DEMO)/recordings: | .venv/installed
	$(BIN)/python videos/make_recorder.py $@

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

test-slow: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow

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
