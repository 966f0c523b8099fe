PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo lint quick test thorough docs bench installs

demo: $(VENV)/.plot
	$(BIN)/xwave demo

lint: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" bash ci/lint.sh

# For the inner loop: lint, and the tests in ONLY, by default those that failed last time.
quick: lint
	bash ci/fresh_kernels.sh
	$(BIN)/pytest -q -x $(or $(ONLY),--last-failed --last-failed-no-failures none) || [ $$? -eq 5 ]

test: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" bash ci/check.sh

# The same tests with four times the random examples, and those that take minutes.
thorough: $(VENV)/.dev
	XWAVE_THOROUGH=1 PATH="$(abspath $(BIN)):$$PATH" bash ci/check.sh

docs: $(VENV)/.dev
	$(BIN)/sphinx-build -W -q docs build/docs

bench: $(VENV)/.bench
	bash ci/fresh_kernels.sh
	PATH="$(abspath $(BIN)):$$PATH" bash benchmarks/run.sh

installs:
	bash ci/installs.sh $(PYTHON)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp file an extra. uv is much the quicker, but only pip reads pip's settings.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	{ $(BIN)/python -m pip install --quiet uv && \
	  $(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[$*]"; } || \
	  $(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
