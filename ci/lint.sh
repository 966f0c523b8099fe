#!/usr/bin/env bash
# The checks that run no code, in an environment that has xwave[dev].
set -euo pipefail
cd "$(dirname "$0")/.."

ruff check .
ruff format --check .
mypy
lint-imports --no-cache > /dev/null || lint-imports --no-cache
