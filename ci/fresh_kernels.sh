#!/usr/bin/env bash
# numba's cache misses a change in a function or setting that compiled code takes from another file.
# So drop a package's cache if any of its files, or of the shared kernels, is newer than part of it.
set -euo pipefail
cd "$(dirname "$0")/../xwave"

shared_by() { [ "$1" != measurement/ ] || echo detection; }

for package in */; do
  for cached in $(find "$package" -name '*.nbi'); do
    if [ -n "$(find "$package" kernels $(shared_by "$package") -name '*.py' -newer "$cached" -print -quit)" ]; then
      find "$package" -name '*.nb[ic]' -delete
      break
    fi
  done
done
