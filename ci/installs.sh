#!/usr/bin/env bash
# Install the wheel, and the last commit by git URL, each bare and with all extras, into clean
# venvs outside the checkout, and run the main job in each.
set -euo pipefail
python=${1:-python3}
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"$python" -m venv tools
tools/bin/pip install --quiet uv
tools/bin/pip wheel --quiet --no-deps --wheel-dir wheel "$root"

for source in "file://$(echo "$work"/wheel/*.whl)" "git+file://$root"; do
  for extras in "" "[all]"; do
    echo "== xwave$extras from $source"
    rm -rf venv job
    "$python" -m venv --without-pip venv
    tools/bin/uv pip install --quiet --python venv/bin/python "xwave$extras @ $source"
    venv/bin/xwave demo job --size 1500 2> /dev/null | grep "reconstruction error"
    if [ -n "$extras" ]; then
      test -s job/planes.png
      venv/bin/xwave atrous job/sky.zarr job/planes.fits
      venv/bin/python -c 'import xwave; xwave.datasets.sky(64).image.wavelet.explore()'
    elif venv/bin/xwave atrous job/sky.zarr job/planes.fits 2> refusal; then
      echo "FITS was written without its extra" && exit 1
    else
      grep -F 'xwave[fits]' refusal
    fi
  done
done
