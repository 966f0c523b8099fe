#!/usr/bin/env bash
# Every check, in an environment that has xwave[dev]. `make test` sets one up.
set -euo pipefail
cd "$(dirname "$0")/.."
# The tests start many interpreters, each of which would compile every import anew.
unset PYTHONDONTWRITEBYTECODE

bash ci/fresh_kernels.sh
sphinx-build -W -q docs build/docs &
bash ci/lint.sh
wait $!
# Each worker starts in its own half, so that the two compile different loops.
pytest -q -n 2 --dist worksteal
