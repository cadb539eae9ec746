#!/usr/bin/env bash
# Builds the wheel into FOLDER (dist/), and prints its name. It is built from a copy of the files
# that .dockerignore lets through, so that nothing of an earlier build can end up in it.
#
#   deploy/wheel.sh [FOLDER]
set -euo pipefail
umask 022
checkout=$(readlink -f "${0%/*}/..")
out=${1:-$checkout/dist}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

mkdir -p "$work/source" "$out"
sed -n 's/^!//p' "$checkout/.dockerignore" |
    tar -c -C "$checkout" --exclude __pycache__ --exclude '*.so' --exclude '*.egg-info' -T - |
    tar -x -C "$work/source"
python3 -m pip wheel --quiet --no-deps --wheel-dir "$work" "$work/source" >&2
wheel=$(basename "$work"/vpm-*.whl)
mv "$work/$wheel" "$out/"
echo "$out/$wheel"
