#!/usr/bin/env bash
# Every check, in an environment that has xwave[dev]. `make test` sets one up.
set -euo pipefail
cd "$(dirname "$0")/.."
# The tests start many interpreters, each of which would compile every import anew.
unset PYTHONDONTWRITEBYTECODE

ruff check .
ruff format --check .
mypy
lint-imports --no-cache > /dev/null || lint-imports --no-cache
sphinx-build -W -q docs build/docs
pytest -q -n 2
