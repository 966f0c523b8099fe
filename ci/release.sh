#!/usr/bin/env bash
# Build the sdist, and the wheel from it, into dist/. Check both, and that the tag is their version.
set -euo pipefail
tag=${1:?give the tag, such as v0.2.0}
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

python3 -m venv "$work/venv"
bin=$work/venv/bin
"$bin/pip" install --quiet build twine uv
rm -rf dist
"$bin/python" -m build > /dev/null
"$bin/twine" check --strict dist/*
"$bin/uv" pip install --quiet --python "$bin/python" dist/*.whl

cd "$work"
version=$("$bin/xwave" --version)
[ "$version" = "xwave ${tag#v}" ] || { echo "the tag is $tag, but this is $version" && exit 1; }
"$bin/xwave" demo job --size 512 2> /dev/null | grep "reconstruction error"
