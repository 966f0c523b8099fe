#!/usr/bin/env bash
# Every check, in an environment that has xwave[dev]. `make test` sets one up.
set -euo pipefail
cd "$(dirname "$0")/.."

ruff check .
ruff format --check .
mypy
lint-imports --no-cache > /dev/null || lint-imports --no-cache
sphinx-build -W -q docs build/docs
pytest -q -n 2
