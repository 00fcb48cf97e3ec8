#!/bin/sh
# Build into a folder a wheel that carries compiled kernels: scripts/dist.sh dist avx512 avx2 generic
# PYTHON must have Freshrank's dependencies and `wheel`. The kernels fit its Python and its Numba.
set -eu
python=${PYTHON:-python3} out=$1 work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
shift

"$python" -m pip wheel --quiet --disable-pip-version-check --no-deps -w "$work" "$(dirname "$0")/.."
"$python" -m wheel unpack --dest "$work" "$work"/*.whl >/dev/null
unpacked=$(echo "$work"/*/)
PYTHONPATH=$unpacked PYTHONDONTWRITEBYTECODE=1 "$python" -P -m freshrank.serve.compiled "$@"
mkdir -p "$out"
"$python" -m wheel pack --dest-dir "$out" "$unpacked"
