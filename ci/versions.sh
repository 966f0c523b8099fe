#!/usr/bin/env bash
# The tests with the lowest dependencies that pyproject.toml declares, and on the newest Python.
#   ci/versions.sh [lowest] [newest]      OLDEST and NEWEST name the interpreters
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$root"
unset PYTHONDONTWRITEBYTECODE  # as in check.sh

python3 -m venv "$work/tools"
"$work/tools/bin/pip" install --quiet uv

for which in ${@:-lowest newest}; do
  if [ "$which" = lowest ]; then
    python=${OLDEST:-python3.11} resolution=lowest-direct
  else
    python=${NEWEST:-python3.13} resolution=highest
  fi
  "$python" -m venv --without-pip "$work/$which"
  "$work/tools/bin/uv" pip install --quiet --python "$work/$which/bin/python" \
    --resolution "$resolution" --editable ".[dev]"
  PATH="$work/$which/bin:$PATH" NUMBA_CACHE_DIR="$work/$which/numba" pytest -q -n 2 -p no:cacheprovider
done
