PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo docs test quick large hosts services lint lowest accuracy speed pictures network fine-tuned-network large-network ground-head building-network

demo: $(VENV)/.installed-view
	$(BIN)/wholescene demo -o demo

# The site, in build/site. NOTEBOOKS=off shows the notebooks without running them.
NOTEBOOKS ?= cache
docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build -q -E -W -c docs -D nb_execution_mode=$(NOTEBOOKS) . build/site

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest -n 2

quick: $(VENV)/.installed-test
	$(BIN)/python -m pytest -n 2 -m "not slow and not hosts and not large and not services"

# The large network, which downloads its backbone.
large: $(VENV)/.installed-test $(VENV)/.installed-large
	$(BIN)/python -m pytest -m large tests/methods/classifier/test_large.py tests/methods/classify

# A cluster of five hosts in network namespaces. It needs root.
hosts: $(VENV)/.installed-test
	$(BIN)/python -m pytest -m hosts tests/hosts

# A Dask Gateway and Azure's emulator, on loopback. It needs npm.
services: $(VENV)/.installed-services
	npm install --silent --no-audit --no-fund --prefix $(VENV)/azurite azurite
	PATH="$(abspath $(VENV))/azurite/node_modules/.bin:$$PATH" $(BIN)/python -m pytest -m services tests/runs/test_services.py

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The demo on the oldest version of every dependency that pyproject.toml allows.
lowest: $(VENV)/.installed-lint
	$(BIN)/python -m venv --clear $(VENV)/lowest
	$(BIN)/python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
		| sed 's/>=/==/' > $(VENV)/lowest/pins.txt
	$(VENV)/lowest/bin/python -m pip install --quiet -r $(VENV)/lowest/pins.txt .
	$(VENV)/lowest/bin/wholescene cover --help > /dev/null
	$(VENV)/lowest/bin/wholescene demo -o $(VENV)/lowest/demo

accuracy speed: $(VENV)/.installed-benchmarks
	$(BIN)/python -m benchmarks.$@ $(ONLY)

pictures: $(VENV)/.installed-view
	$(BIN)/python docs/pictures.py

network: $(VENV)/.installed-training
	$(BIN)/python -m training default
	$(BIN)/python -m training.manifests

fine-tuned-network: $(VENV)/.installed-training
	$(BIN)/python -m training fine-tune
	$(BIN)/python -m training.manifests

large-network: $(VENV)/.installed-training
	$(BIN)/python -m training large
	$(BIN)/python -m training.manifests

ground-head: $(VENV)/.installed-training
	$(BIN)/python -m training.ground
	$(BIN)/python -m training.manifests

building-network: $(VENV)/.installed-training
	$(BIN)/python -m training.outlines

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --prefer-binary -e ".[$*]"
	touch $@
