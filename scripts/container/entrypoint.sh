#!/bin/sh
# The image's entry point.
#
#   serve --demo          any freshrank command
#   dask worker ADDRESS   or any other program in the image
set -eu

if ! { mkdir -p "$TMPDIR" 2>/dev/null && [ -w "$TMPDIR" ]; }; then
    echo "freshrank: cannot write to $TMPDIR; mount a volume that user $(id -u) may write to" >&2
    exit 1
fi
[ -z "${KERNELS:-}" ] || export FRESHRANK_KERNELS="$KERNELS"

# Some of our commands, such as export, are also the shell's, so look only for files.
if found=$(command -v -- "${1:-}") && [ -f "$found" ]; then
    exec "$@"
fi
exec freshrank "$@"
